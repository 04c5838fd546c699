//! As much of an S3 server as it takes to read a folder as a bucket. It knows a caller by the key in its signature.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::{env, fs, thread};

use url::Url;

const KEYS: [&str; 2] = ["SHELLKEY", "WORKERKEY"];

pub struct S3 {
    pub endpoint: String,
    /// The key and the path of each request for an object.
    pub reads: Arc<Mutex<Vec<(String, String)>>>,
}

impl S3 {
    /// Each folder in `root` is a bucket.
    pub fn start(root: PathBuf) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { endpoint: format!("http://{}", listener.local_addr().unwrap()), reads: Arc::default() };
        let reads = Arc::clone(&server.reads);
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let (root, reads) = (root.clone(), Arc::clone(&reads));
                thread::spawn(move || serve(socket, &root, &reads));
            }
        });
        server
    }

    /// Gives `command` this server and one key, and no other way to find credentials.
    pub fn grant<'c>(&self, command: &'c mut Command, key: &str) -> &'c mut Command {
        let inherited = env::vars_os().map(|own| own.0).filter(|name| {
            let name = name.to_string_lossy().to_uppercase();
            name.starts_with("AWS_") || name.ends_with("_PROXY")
        });
        inherited.for_each(|name| _ = command.env_remove(name));
        command.envs([
            ("AWS_ACCESS_KEY_ID", key),
            ("AWS_SECRET_ACCESS_KEY", &format!("{key}-secret")),
            ("AWS_SESSION_TOKEN", &format!("{key}-session")),
            ("AWS_ENDPOINT", &self.endpoint),
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_REGION", "test"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("AWS_CONFIG_FILE", "none"),
            ("AWS_SHARED_CREDENTIALS_FILE", "none"),
        ])
    }
}

fn serve(mut socket: TcpStream, root: &Path, reads: &Mutex<Vec<(String, String)>>) -> Option<()> {
    let mut lines = BufReader::new(&socket).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let headers = lines.filter_map(|line| line.split_once(": ").map(|own| (own.0.to_lowercase(), own.1.to_owned())));
    let headers: HashMap<_, _> = headers.collect();
    let (method, target) = first.rsplit_once(' ')?.0.split_once(' ')?;
    let url = Url::parse(&format!("http://server{target}")).ok()?;
    let key = headers.get("authorization").and_then(|own| own.split_once("Credential=")?.1.split('/').next());
    let (path, mut range) = (root.join(&url.path()[1..]), String::new());

    let (status, body) = match (key.filter(|key| KEYS.contains(key)), fs::read(&path)) {
        // As the real one does, it quotes the request.
        (None, _) => (403, format!("<Error><Code>InvalidAccessKeyId</Code>{headers:?}</Error>").into_bytes()),
        (Some(_), _) if url.query().is_some() => (200, list(&path, &url).into_bytes()),
        (Some(_), Err(_)) => (404, vec![]),
        (Some(key), Ok(bytes)) => {
            reads.lock().unwrap().push((key.to_owned(), url.path().to_owned()));
            match headers.get("range").and_then(|own| own.strip_prefix("bytes=")?.split_once('-')) {
                None => (200, bytes),
                Some((start, end)) => {
                    let (start, end) = (start.parse().ok()?, end.parse().unwrap_or(usize::MAX).min(bytes.len() - 1));
                    range = format!("Content-Range: bytes {start}-{end}/{}\r\n", bytes.len());
                    (206, bytes[start..=end].to_vec())
                }
            }
        }
    };
    let fixed = "Last-Modified: Thu, 01 Jan 2026 00:00:00 GMT\r\nETag: \"1\"\r\nConnection: close";
    write!(socket, "HTTP/1.1 {status} \r\nContent-Length: {}\r\n{range}{fixed}\r\n\r\n", body.len()).ok()?;
    socket.write_all(if method == "HEAD" { &[] } else { &body }).ok()
}

/// The files in the folder that the request's prefix names.
fn list(bucket: &Path, request: &Url) -> String {
    let prefix = request.query_pairs().find(|own| own.0 == "prefix").map(|own| own.1).unwrap_or_default();
    let contents = bucket.join(&*prefix).read_dir().into_iter().flatten().flatten().map(|file| {
        let (name, size) = (file.file_name().into_string().unwrap(), file.metadata().unwrap().len());
        format!("<Contents><Key>{prefix}{name}</Key><Size>{size}</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>")
    });
    format!("<ListBucketResult>{}</ListBucketResult>", contents.collect::<String>())
}
