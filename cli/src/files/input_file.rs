//! A file's content, decompressed and decoded, as often as it is needed.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::{Encoding, UTF_8};
use itertools::Itertools;
use tempfile::TempPath;

use super::encoding;
use super::limits::{FIRST_LINE_BYTES, MEGABYTE};
use super::problem::{Problem, Result};

const BUFFER_BYTES: usize = 1 << 16;
/// The layout of a text file is judged from this much of its start, or from more if that has too few lines.
const SAMPLE_BYTES: usize = 1 << 18;
const SAMPLE_LINES: usize = 8;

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

#[derive(Clone)]
pub struct InputFile {
    /// The path that the user knows.
    pub name: PathBuf,
    pub path: PathBuf,
    pub compression: FileCompressionType,
    pub copies: Arc<Copies>,
    /// Reading fails once this has no owner, which is how a cancelled statement stops it.
    wanted: Weak<()>,
}

impl InputFile {
    pub fn open(path: &Path, copies: Arc<Copies>, wanted: Weak<()>) -> Result<Self> {
        let mut input = Self {
            name: path.to_owned(),
            path: path.to_owned(),
            compression: FileCompressionType::UNCOMPRESSED,
            copies,
            wanted,
        };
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

    /// The same under another path, which has it uncompressed.
    pub fn with_path(&self, path: PathBuf) -> Self {
        Self { path, compression: FileCompressionType::UNCOMPRESSED, ..self.clone() }
    }

    /// Fails once nobody waits for the table.
    pub fn check(&self) -> Result<()> {
        if self.wanted.strong_count() == 0 { Err(Problem::new("cancelled")) } else { Ok(()) }
    }

    /// A path for formats that are read by seeking, which a compressed file does not allow.
    pub fn seekable(&self) -> Result<PathBuf> {
        if !self.compression.is_compressed() {
            return Ok(self.path.clone());
        }
        let (mut file, copy) = self.copies.create()?;
        io::copy(&mut self.bytes()?, &mut file)?;
        Ok(copy)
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

    /// Enough of the start of a text to tell the format.
    pub fn start(&self, chosen: Option<&'static Encoding>) -> Result<String> {
        let mut bytes = Vec::new();
        self.bytes()?.take(4096).read_to_end(&mut bytes)?;
        Ok(chosen.or_else(|| encoding::evident(&bytes)).unwrap_or(UTF_8).decode(&bytes).0.into_owned())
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
#[derive(Clone, Copy)]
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
        let (mut reader, mut sample) = (self.reader()?, Vec::new());
        let is_break = |byte: &u8| b"\r\n".contains(byte);
        for len in [SAMPLE_BYTES, 8 * SAMPLE_BYTES, FIRST_LINE_BYTES] {
            reader.by_ref().take((len - sample.len()) as u64).read_to_end(&mut sample)?;
            if sample.len() < len {
                break;
            }
            if len == FIRST_LINE_BYTES || sample.iter().filter(|byte| is_break(byte)).count() >= SAMPLE_LINES {
                let limit = FIRST_LINE_BYTES / MEGABYTE;
                let cause =
                    format!("the line is over the limit of {limit} MB; check that this is text, and its --encoding");
                sample.truncate(sample.iter().rposition(is_break).ok_or_else(|| Problem::at(1, cause))?);
                break;
            }
        }
        Ok(String::from_utf8_lossy(&sample).into_owned())
    }

    /// Whether the text has these two bytes in a row.
    pub fn contains(&self, pair: &[u8; 2]) -> Result<bool> {
        let bytes = self.reader()?.bytes();
        Ok(bytes.process_results(|bytes| bytes.tuple_windows().any(|(a, b)| [a, b] == *pair))?)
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
