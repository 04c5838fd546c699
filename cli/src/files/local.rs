//! The local file system, with small files read at once, and the size of any file looked up at once. Handing that to another
//! thread and back takes longer than the work. It also starts threads that counts then take in turn, each with a cold heap.

use std::fmt;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMultipartOptions,
    PutOptions, PutPayload, PutResult, RenameOptions, Result,
};
use futures::stream::BoxStream;

/// The largest file that is read on the calling thread.
const SMALL: u64 = 4 << 20;

#[derive(Debug, Default)]
pub struct LocalFiles(LocalFileSystem);

impl LocalFiles {
    /// `None` if the file is large, or if anything goes wrong, which is then for the usual reader to say.
    fn read_at_once(&self, location: &Path, ranges: &[Range<u64>]) -> Option<Vec<Bytes>> {
        let mut file = File::open(self.0.path_to_filesystem(location).ok()?).ok()?;
        let size = Some(file.metadata().ok()?.len()).filter(|&size| size <= SMALL)?;
        let read = |range: &Range<u64>| {
            let len = range.end.checked_sub(range.start).filter(|_| range.end <= size)?;
            let mut bytes = Vec::with_capacity(len as usize);
            file.seek(SeekFrom::Start(range.start)).ok()?;
            ((&file).take(len).read_to_end(&mut bytes).ok()? == len as usize).then(|| bytes.into())
        };
        ranges.iter().map(read).collect()
    }

    /// `None` if more is asked than the description of a regular file, or if anything goes wrong.
    #[cfg(unix)]
    fn head_at_once(&self, location: &Path, options: &GetOptions) -> Option<GetResult> {
        use std::os::unix::fs::MetadataExt;

        use datafusion::object_store::GetResultPayload;

        let path = (options.head && options.range.is_none()).then(|| self.0.path_to_filesystem(location))?.ok()?;
        let own = path.metadata().ok().filter(|own| own.is_file())?;
        let (size, modified) = (own.len(), own.modified().ok()?);
        // The same tag as in a listing.
        let age = modified.duration_since(std::time::UNIX_EPOCH).ok()?.as_micros();
        let e_tag = Some(format!("{:x}-{age:x}-{size:x}", own.ino()));
        let meta =
            ObjectMeta { location: location.clone(), last_modified: modified.into(), size, e_tag, version: None };
        options.check_preconditions(&meta).ok()?;
        let payload = GetResultPayload::File(File::open(&path).ok()?, path);
        Some(GetResult { payload, meta, range: 0..size, attributes: Default::default() })
    }
}

impl fmt::Display for LocalFiles {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for LocalFiles {
    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        match self.read_at_once(location, ranges) {
            Some(parts) => Ok(parts),
            None => self.0.get_ranges(location, ranges).await,
        }
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        #[cfg(unix)]
        if let Some(head) = self.head_at_once(location, &options) {
            return Ok(head);
        }
        self.0.get_opts(location, options).await
    }

    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.0.put_opts(location, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.0.put_multipart_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, options).await
    }

    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        self.0.rename_opts(from, to, options).await
    }
}
