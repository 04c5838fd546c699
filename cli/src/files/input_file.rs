//! A file's content, decompressed and decoded, as often as it is needed.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::{Encoding, UTF_8};
use tempfile::TempPath;

use super::encoding;
use super::problem::{Problem, Result};

const BUFFER_BYTES: usize = 1 << 16;
/// The layout of a text file is judged from this much of its start.
const SAMPLE_BYTES: usize = 1 << 18;

const COPY_PREFIX: &str = "sharpcq-copy-";

/// Whether a URL is that of one of the [`Copies`].
pub fn is_copy(url: &str) -> bool {
    url.rsplit('/').next().is_some_and(|name| name.starts_with(COPY_PREFIX))
}

/// The temporary files of a session.
#[derive(Debug, Default)]
pub struct Copies(Mutex<Vec<TempPath>>);

impl Copies {
    pub fn create(&self) -> io::Result<(File, PathBuf)> {
        let (file, guard) = tempfile::Builder::new().prefix(COPY_PREFIX).tempfile()?.into_parts();
        let path = guard.to_path_buf();
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(guard);
        Ok((file, path))
    }

    pub fn delete_all(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}

pub struct InputFile {
    pub path: PathBuf,
    pub compression: FileCompressionType,
    pub copies: Arc<Copies>,
    /// Reading fails once this has no owner, which is how a cancelled statement stops it.
    wanted: Weak<()>,
}

impl InputFile {
    pub fn open(path: &Path, copies: Arc<Copies>, wanted: Weak<()>) -> Result<Self> {
        let mut input = Self { path: path.to_owned(), compression: FileCompressionType::UNCOMPRESSED, copies, wanted };
        if !path.is_file() {
            // A pipe can be read only once.
            let (mut file, copy) = input.copies.create()?;
            io::copy(&mut input.bytes()?, &mut file)?;
            input.path = copy;
        }
        input.compression = match input.head()?.as_slice() {
            [0x1f, 0x8b, ..] => FileCompressionType::GZIP,
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => FileCompressionType::BZIP2,
            [0xfd, b'7', b'z', b'X', b'Z', ..] => FileCompressionType::XZ,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => FileCompressionType::ZSTD,
            _ => FileCompressionType::UNCOMPRESSED,
        };
        Ok(input)
    }

    pub fn bytes(&self) -> Result<BufReader<impl Read + use<>>> {
        let bytes = self.compression.convert_read(File::open(&self.path)?)?;
        let watched = Watched { bytes, wanted: self.wanted.clone(), compressed: self.compression.is_compressed() };
        Ok(BufReader::with_capacity(BUFFER_BYTES, watched))
    }

    /// Enough of the start to tell the format.
    pub fn head(&self) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        self.bytes()?.take(16).read_to_end(&mut head)?;
        Ok(head)
    }

    pub fn text(&self, chosen: Option<&'static Encoding>) -> Result<Text<'_>> {
        let encoding = chosen.map_or_else(|| encoding::detect(self.bytes()?), Ok)?;
        let guessed = chosen.is_none() && encoding != UTF_8;
        Ok(Text { input: self, encoding, guessed, marked: Encoding::for_bom(&self.head()?).is_some() })
    }
}

struct Watched {
    bytes: Box<dyn Read + Send>,
    wanted: Weak<()>,
    compressed: bool,
}

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.wanted.strong_count() == 0 {
            return Err(io::Error::other("cancelled"));
        }
        self.bytes.read(buffer).map_err(|error| match self.compressed {
            true => io::Error::other(format!("the compressed data is damaged or cut short ({error})")),
            false => error,
        })
    }
}

/// An input whose encoding is known.
pub struct Text<'a> {
    pub input: &'a InputFile,
    encoding: &'static Encoding,
    /// Whether it starts with a byte-order mark.
    marked: bool,
    /// Whether the encoding is only the likeliest one.
    guessed: bool,
}

impl Text<'_> {
    pub fn reader(&self) -> Result<BufReader<impl Read + use<>>> {
        Ok(BufReader::with_capacity(BUFFER_BYTES, encoding::decode(self.input.bytes()?, self.encoding)))
    }

    /// The first lines.
    pub fn sample(&self) -> Result<String> {
        let mut sample = Vec::new();
        self.reader()?.take(SAMPLE_BYTES as u64).read_to_end(&mut sample)?;
        if sample.len() == SAMPLE_BYTES
            && let Some(end) = sample.iter().rposition(|byte| b"\r\n".contains(byte))
        {
            sample.truncate(end);
        }
        Ok(String::from_utf8_lossy(&sample).into_owned())
    }

    /// Whether the bytes are already what DataFusion's readers expect.
    pub fn is_plain_utf8(&self) -> bool {
        self.encoding == UTF_8 && !self.marked
    }

    /// Whether some decoded text stands for bytes that the encoding does not have.
    pub fn lost_characters(&self, decoded: &str) -> bool {
        self.encoding != UTF_8 && decoded.contains(char::REPLACEMENT_CHARACTER)
    }

    pub fn wrong_encoding(&self, line: u64) -> Problem {
        Problem::at(line, format!("this is not {} text; name the encoding with --encoding", self.encoding.name()))
    }

    /// The encoding and the compression, for the report.
    pub fn describe(&self) -> String {
        let mut description = self.encoding.name().to_owned();
        if self.marked {
            description += " with a byte-order mark";
        } else if self.guessed {
            description += " (a guess; --encoding overrules it)";
        }
        if self.input.compression.is_compressed() {
            description += &format!(", {}", self.input.compression.get_variant()).to_lowercase();
        }
        description
    }
}
