//! The files that a path stands for: itself, those of a folder, or those that match a pattern.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use glob::{MatchOptions, Pattern, glob_with};
use itertools::Itertools;
use percent_encoding::percent_decode_str;

use super::extensions::{is_data, is_hidden, is_notes};
use super::problem::{Problem, Result};

/// Folders deeper than this are links that lead back to themselves.
const MAX_DEPTH: usize = 32;
/// What Hive and DuckDB name the folder of NULL.
const NULL_VALUES: [&str; 2] = ["__HIVE_DEFAULT_PARTITION__", "NULL"];

#[derive(Clone, Default, PartialEq)]
pub struct Listing {
    pub members: Vec<Member>,
    /// The files and folders of a folder that are not read.
    pub left_out: Vec<PathBuf>,
    /// Whether the path is a folder or a pattern.
    pub is_plural: bool,
}

#[derive(Clone, PartialEq)]
pub struct Member {
    pub path: PathBuf,
    /// The `key=value` folders on the way to it. An empty value is NULL.
    pub keys: Vec<(String, String)>,
    /// The length and the time of the last change; `None` for a pipe.
    version: Option<(u64, Option<SystemTime>)>,
}

pub fn is_pattern(path: &Path) -> bool {
    let text = path.to_string_lossy();
    text.contains(['*', '?', '[']) && !text.contains("://") && !path.exists()
}

/// The part of a pattern before its first wildcard.
pub fn root_of(pattern: &Path) -> PathBuf {
    pattern.ancestors().find(|own| !is_pattern(own)).unwrap_or(pattern).to_owned()
}

impl Listing {
    /// `None` if nothing on this machine has that path.
    pub fn of(path: &Path) -> Result<Option<Self>> {
        let (mut walk, is_plural) = (Walk::default(), path.is_dir() || is_pattern(path));
        match () {
            () if is_pattern(path) => walk.pattern(path)?,
            () if path.is_dir() => walk.folder(path, 0)?,
            () if path.exists() => walk.files.push(path.to_owned()),
            () => return Ok(None),
        }
        if walk.files.is_empty() {
            let cause = if path.is_dir() { "the folder has no data files" } else { "no file matches the pattern" };
            return Err(Problem::new(format!("{cause}; name a file, or a pattern such as 'data/*.csv'")));
        }
        let root = root_of(path);
        let members = walk.files.into_iter().sorted().dedup().map(|file| Member::new(file, &root)).try_collect()?;
        Ok(Some(Self { members, left_out: walk.left_out, is_plural }))
    }
}

impl Member {
    fn new(path: PathBuf, root: &Path) -> Result<Self> {
        let metadata = fs::metadata(&path).map_err(|error| Problem::new(error).of(&path))?;
        // A match comes without the `./` of its pattern.
        let below = path.strip_prefix(root).or_else(|_| path.strip_prefix(root.strip_prefix(".").unwrap_or(root)));
        let folders = below.ok().and_then(Path::parent).into_iter().flatten();
        let keys =
            folders.filter_map(|folder| key_and_value(Path::new(folder))).unique_by(|own| own.0.clone()).collect();
        Ok(Self { version: metadata.is_file().then(|| (metadata.len(), metadata.modified().ok())), keys, path })
    }
}

pub fn key_and_value(folder: &Path) -> Option<(String, String)> {
    let (key, value) = folder.file_name()?.to_str()?.split_once('=').filter(|(key, _)| !key.is_empty())?;
    let decoded = |text: &str| percent_decode_str(text).decode_utf8().map_or_else(|_| text.to_owned(), String::from);
    Some((decoded(key).to_lowercase(), if NULL_VALUES.contains(&value) { String::new() } else { decoded(value) }))
}

#[derive(Default)]
struct Walk {
    files: Vec<PathBuf>,
    left_out: Vec<PathBuf>,
}

impl Walk {
    /// Takes the data files of a folder, and its `key=value` folders. Other folders count only where it has neither.
    fn folder(&mut self, folder: &Path, depth: usize) -> Result<()> {
        if depth > MAX_DEPTH {
            return Err(Problem::new(format!("folders are nested over {MAX_DEPTH} deep; remove the link that loops")));
        }
        let (folders, files): (Vec<_>, Vec<_>) = entries(folder)?.into_iter().partition(|path| path.is_dir());
        let before = self.files.len();
        self.data_among(files);
        let is_table = self.files.len() > before || folders.iter().any(|own| key_and_value(own).is_some());
        for own in folders {
            match is_table && key_and_value(&own).is_none() {
                true => self.left_out.push(own),
                false => self.folder(&own, depth + 1)?,
            }
        }
        Ok(())
    }

    /// Takes the files that are named as data or, without any, those with no extension, such as `part-00000`.
    fn data_among(&mut self, files: Vec<PathBuf>) {
        let has_data = files.iter().any(|file| is_data(file));
        for file in files.into_iter().filter(|file| !is_notes(file)) {
            let is_wanted = if has_data { is_data(&file) } else { file.extension().is_none() };
            if is_wanted { self.files.push(file) } else { self.left_out.push(file) }
        }
    }

    fn pattern(&mut self, pattern: &Path) -> Result<()> {
        let (folders, files): (Vec<_>, Vec<_>) = matches(pattern)?.into_iter().partition(|path| path.is_dir());
        let name = pattern.file_name().unwrap_or_default().to_string_lossy();
        if name.chars().all(|c| c == '*') {
            self.data_among(files.into_iter().filter(|file| !is_bookkeeping(file)).collect());
        } else {
            self.files.extend(files.into_iter().filter(|file| name.starts_with(['.', '~']) || !is_hidden(file)));
        }
        folders.iter().filter(|own| !is_bookkeeping(own)).try_for_each(|own| self.folder(own, 1))?;

        // As in DataFusion, `events/*.csv` looks through `key=value` folders.
        let parents =
            pattern.parent().filter(|parent| !parent.as_os_str().is_empty() && name.contains(['*', '?', '[']));
        let mut open = parents.map_or(Ok(vec![]), matches)?.into_iter().map(|parent| (parent, 0)).collect_vec();
        let name = Pattern::new(&name).map_err(Problem::new)?;
        while let Some((folder, depth)) = open.pop() {
            for entry in if folder.is_dir() && depth < MAX_DEPTH { entries(&folder)? } else { vec![] } {
                if entry.is_dir() {
                    open.extend(key_and_value(&entry).map(|_| (entry, depth + 1)));
                } else if depth > 0 && name.matches(&entry.file_name().unwrap_or_default().to_string_lossy()) {
                    self.files.push(entry.strip_prefix(".").unwrap_or(&entry).to_owned());
                }
            }
        }
        Ok(())
    }
}

/// Whether an entry of a folder is hidden, or is such as Spark's `_SUCCESS`.
fn is_bookkeeping(path: &Path) -> bool {
    let is_marked = path.file_name().is_some_and(|name| name.to_string_lossy().starts_with('_'));
    is_hidden(path) || (is_marked && !is_data(path) && key_and_value(path).is_none())
}

pub fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let all = fs::read_dir(folder).and_then(|entries| entries.map_ok(|entry| entry.path()).try_collect());
    let all: Vec<_> = all.map_err(|error| Problem::new(error).of(folder))?;
    Ok(all.into_iter().filter(|path| !is_bookkeeping(path)).sorted().collect())
}

fn matches(pattern: &Path) -> Result<Vec<PathBuf>> {
    // What exists is no pattern, whatever brackets it has.
    let root = root_of(pattern);
    let rest = pattern.strip_prefix(&root).unwrap_or(pattern);
    let escaped = Path::new(&Pattern::escape(&root.to_string_lossy())).join(rest);
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let all = glob_with(&escaped.to_string_lossy(), options).map_err(|error| Problem::new(error.msg))?;
    all.map(|path| path.map_err(|error| Problem::new(error.error()).of(error.path()))).collect()
}
