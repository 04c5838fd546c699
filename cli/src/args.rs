//! The command line.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreMode;
use datafusion_cli::pool_type::PoolType;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::MaxRows;
use url::Url;

use crate::cluster::Allowed;
use crate::files::ReadOptions;

/// A SQL shell that counts over joins without producing the join.
#[derive(Debug, Parser)]
#[command(name = "sharpcq", version, args_conflicts_with_subcommands = true)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,

    #[command(flatten)]
    pub shell: ShellArgs,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Time a query with and without the extension, and check that the answers agree
    Bench(Box<BenchArgs>),
    /// Draw a query beside its decomposition
    Draw(Box<DrawArgs>),
    /// Run the plans that a shell started with --workers sends
    Worker(WorkerArgs),
}

#[derive(Debug, Args)]
pub struct ShellArgs {
    /// Files or folders, each of which becomes a table of its name
    #[arg(value_name = "FILE")]
    pub files: Vec<String>,

    /// Run these statements, then exit
    #[arg(short, long, value_name = "SQL", num_args = 1..)]
    pub command: Vec<String>,

    /// Run these scripts, before any -c, then exit
    #[arg(short, long, value_name = "SCRIPT", num_args = 1..)]
    pub file: Vec<PathBuf>,

    /// Run these scripts first, in place of ~/.datafusionrc
    #[arg(short, long, value_name = "SCRIPT", num_args = 0.., conflicts_with = "file")]
    pub rc: Option<Vec<PathBuf>>,

    /// How results are printed
    #[arg(long, value_enum, default_value_t = PrintFormat::Automatic)]
    pub format: PrintFormat,

    /// Leave out row counts and timings
    #[arg(short, long)]
    pub quiet: bool,

    /// Rows shown in the table format: a number, or "inf"
    #[arg(long, value_name = "ROWS", default_value = "40")]
    pub maxrows: MaxRows,

    /// Highlight SQL at the prompt
    #[arg(long)]
    pub color: bool,

    /// Report requests to object stores: disabled, summary or trace
    #[arg(long, value_name = "MODE", default_value_t = InstrumentedObjectStoreMode::Disabled)]
    pub object_store_profiling: InstrumentedObjectStoreMode,

    #[command(flatten)]
    pub cluster: ClusterArgs,

    #[command(flatten)]
    pub session: SessionArgs,
}

#[derive(Debug, Default, Args)]
pub struct ClusterArgs {
    /// Run queries on these workers, with the token in SHARPCQ_TOKEN
    #[arg(long, value_name = "URL,...", value_delimiter = ',', value_parser = worker_url)]
    pub workers: Vec<Url>,

    /// Trust https:// workers by the authorities in this PEM file [default: SHARPCQ_TLS_CA, or the system's]
    #[arg(long, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub struct BenchArgs {
    /// The queries to time, and files or folders that become tables
    #[arg(value_name = "QUERY|FILE", required_unless_present = "command")]
    pub queries: Vec<String>,

    /// Another way to give a query
    #[arg(short, long, value_name = "QUERY")]
    pub command: Vec<String>,

    /// Run this script first, to create tables or change settings
    #[arg(short, long, value_name = "SCRIPT")]
    pub file: Vec<PathBuf>,

    /// Run this as the naive plan, for a query that stock DataFusion refuses
    #[arg(long, value_name = "QUERY")]
    pub naive_query: Option<String>,

    /// Cut the naive plan off after this long
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = seconds)]
    pub time_limit: Duration,

    /// Cut the naive plan off at this much memory, unless -m sets a limit for both plans
    #[arg(long, value_name = "SIZE", default_value = "4g", value_parser = size)]
    pub naive_memory: usize,

    /// Report the median of this many runs; a plan that takes over two seconds runs once
    #[arg(long, default_value = "3")]
    pub runs: NonZeroUsize,

    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,

    /// Also write the comparison as a chart
    #[arg(long, value_name = "FILE.svg", value_parser = svg_path)]
    pub chart: Option<PathBuf>,

    #[command(flatten)]
    pub session: SessionArgs,
}

#[derive(Debug, Args)]
pub struct DrawArgs {
    /// The query, and files or folders that become tables
    #[arg(value_name = "QUERY|FILE", required = true)]
    pub arguments: Vec<String>,

    /// Where the picture goes: a .svg file, or a .dot file for Graphviz
    #[arg(short, long, value_name = "FILE", default_value = "plan.svg")]
    pub output: PathBuf,

    /// Run this script first, to create tables or change settings
    #[arg(short, long, value_name = "SCRIPT")]
    pub file: Vec<PathBuf>,

    #[command(flatten)]
    pub session: SessionArgs,
}

#[derive(Debug, Args)]
pub struct WorkerArgs {
    /// Where to listen; any address but loopback needs a secret in SHARPCQ_TOKEN
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7800")]
    pub listen: String,

    /// Let plans read only this file, folder, bucket or folder in a bucket; repeatable [default: anything]
    #[arg(long, value_name = "PATH_OR_URL", value_parser = Allowed::parse)]
    pub allow: Vec<Allowed>,

    /// Refuse a plan that is larger, with the in-memory tables that it reads
    #[arg(long, value_name = "SIZE", default_value = "1g", value_parser = size)]
    pub max_plan_size: usize,

    /// Use TLS, with the certificate chain in this PEM file
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,

    /// The PEM file with that certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,

    /// Trust other workers by the authorities in this PEM file [default: SHARPCQ_TLS_CA, or the system's]
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_ca: Option<PathBuf>,

    #[command(flatten)]
    pub resources: ResourceArgs,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Tables and resources")]
pub struct SessionArgs {
    /// Make a file, a folder or a pattern a table; repeatable
    #[arg(long, value_name = "NAME=PATH", value_parser = named_path)]
    pub table: Vec<(String, String)>,

    /// Make each data file and folder in a directory a table; repeatable
    #[arg(long, value_name = "DIR")]
    pub data: Vec<PathBuf>,

    /// Change to this directory first
    #[arg(short = 'p', long, value_name = "DIR")]
    pub data_path: Option<PathBuf>,

    /// Rows in a batch
    #[arg(short, long, value_name = "ROWS")]
    pub batch_size: Option<NonZeroUsize>,

    #[command(flatten)]
    pub resources: ResourceArgs,

    #[command(flatten)]
    pub read: ReadOptions,
}

#[derive(Debug, Args)]
pub struct ResourceArgs {
    /// Memory that queries may reserve, such as 512m or 10g [default: no limit]
    #[arg(short, long, value_name = "SIZE", value_parser = size)]
    pub memory_limit: Option<usize>,

    /// How operators share that memory: greedy or fair
    #[arg(long, value_name = "TYPE", default_value_t = PoolType::Greedy)]
    pub mem_pool_type: PoolType,

    /// How many of the largest consumers an out-of-memory error lists
    #[arg(long, value_name = "COUNT", default_value_t = 3)]
    pub top_memory_consumers: usize,

    /// Disk space that queries may spill to [default: 100g]
    #[arg(short, long, value_name = "SIZE", value_parser = size)]
    pub disk_limit: Option<usize>,
}

pub fn worker_url(text: &str) -> Result<Url, &'static str> {
    let (scheme, address) = text.trim().split_once("://").unwrap_or(("http", text.trim()));
    let address = address.trim_end_matches('/');
    let has_port = address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let url = Url::parse(&format!("{scheme}://{address}")).ok().filter(|_| matches!(scheme, "http" | "https"));
    url.filter(|_| has_port && !address.contains(['/', '@', '?', '#']))
        .ok_or("expected http://HOST:PORT, https://HOST:PORT or HOST:PORT, such as http://127.0.0.1:7800")
}

fn named_path(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((name, path)) if !name.is_empty() && !path.is_empty() => Ok((name.to_owned(), path.to_owned())),
        _ => Err("expected NAME=PATH, such as edges=data/edges.csv"),
    }
}

fn svg_path(text: &str) -> Result<PathBuf, &'static str> {
    let folder = Path::new(text).parent().filter(|folder| !folder.as_os_str().is_empty());
    match text.to_lowercase().ends_with(".svg") && folder.is_none_or(|folder| folder.is_relative() || folder.is_dir()) {
        true => Ok(text.into()),
        false => Err("expected a name such as chart.svg, in a folder that exists"),
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("expected a positive number of seconds")
}

pub fn size(text: &str) -> Result<usize, &'static str> {
    const EXPECTED: &str = "expected a whole number and a unit (b, k, m, g or t), such as 512m";
    let text = text.to_ascii_lowercase();
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == unit.strip_suffix('b').unwrap_or(unit));
    let (count, power) = digits.parse::<usize>().ok().zip(power).ok_or(EXPECTED)?;
    (0..power).try_fold(count, |bytes, _| bytes.checked_mul(1024)).ok_or("too large")
}
