//! `--allow`: the files and objects that a worker's plans may read.

use std::path::{Path, PathBuf};

use datafusion::object_store::path::Path as Location;
use url::Url;

use super::storage::is_store;

#[derive(Clone, Debug)]
pub enum Allowed {
    /// A file or a folder, with no link or `..` left in its path.
    Local(PathBuf),
    /// The URL of a bucket, and an object or a folder in it.
    Stored(Url, Location),
}

impl Allowed {
    pub fn parse(text: &str) -> Result<Self, String> {
        const EXPECTED: &str = "expected a path, or a URL such as s3://bucket/folder";
        let path = match Url::parse(text).ok().filter(|_| text.contains("://")) {
            None => text.into(),
            Some(url) if url.scheme() == "file" => url.to_file_path().map_err(|()| EXPECTED)?,
            Some(url) if is_store(&url) => {
                let prefix = Location::from_url_path(url.path()).map_err(|error| error.to_string())?;
                return Ok(Self::Stored(url, prefix));
            }
            Some(_) => return Err(EXPECTED.into()),
        };
        Path::canonicalize(&path).map(Self::Local).map_err(|error| error.to_string())
    }

    /// `file` must have no link or `..` in its path.
    pub fn has_file(&self, file: &Path) -> bool {
        matches!(self, Self::Local(root) if file.starts_with(root))
    }

    pub fn has_object(&self, bucket: &Url, object: &Location) -> bool {
        let Self::Stored(own, prefix) = self else { return false };
        (own.scheme(), own.authority()) == (bucket.scheme(), bucket.authority()) && object.prefix_matches(prefix)
    }
}
