//! TLS for both ends of a connection, with certificates and keys from PEM files.

use std::fmt::Display;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{env, io};

use datafusion::common::config_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use futures::{Stream, StreamExt, future};
use hyper_rustls::{ConfigBuilderExt, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tonic::transport::server::{Connected, TcpIncoming};

use super::network::CONNECT_TIMEOUT;

/// The handshakes that may be under way at one time.
const HANDSHAKES: usize = 1024;

pub type Connector = HttpsConnector<HttpConnector>;

fn unusable(flag: &str, file: &Path, why: impl Display) -> DataFusionError {
    config_datafusion_err!("{flag} {}: {why}", file.display())
}

fn certificates(flag: &str, file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(all) if all.is_empty() => Err(unusable(flag, file, "expected a certificate in PEM form")),
        all => all.map_err(|why| unusable(flag, file, why)),
    }
}

/// Connects only to workers whose certificates are from an authority in the file `ca`, or in that which the environment
/// names, or else from one of the system's.
pub fn connector(ca: Option<&Path>) -> Result<Connector> {
    let named = env::var_os("SHARPCQ_TLS_CA").filter(|own| !own.is_empty());
    let builder = ClientConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    let builder = builder.map_err(io::Error::other)?;
    let builder = match ca.or(named.as_ref().map(Path::new)) {
        None => builder.with_native_roots()?,
        Some(file) => {
            let (mut roots, mut all) = (RootCertStore::empty(), certificates("--tls-ca", file)?.into_iter());
            all.try_for_each(|own| roots.add(own)).map_err(|why| unusable("--tls-ca", file, why))?;
            builder.with_root_certificates(roots)
        }
    };
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    let builder = HttpsConnectorBuilder::new().with_tls_config(builder.with_no_client_auth());
    Ok(builder.https_only().enable_http2().wrap_connector(tcp))
}

pub fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor> {
    let chain = certificates("--tls-cert", certificate)?;
    // The reason could quote a line of the key.
    let secret = PrivateKeyDer::from_pem_slice(&std::fs::read(key).map_err(|why| unusable("--tls-key", key, why))?)
        .map_err(|_| unusable("--tls-key", key, "expected a private key in PEM form, without a password"))?;
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
        .map_err(|why| unusable("--tls-key", key, format!("it does not go with the certificate: {why}")))?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(TlsAcceptor::from(Arc::new(config)))
}

/// The connections whose handshakes succeed.
pub fn accepted(incoming: TcpIncoming, acceptor: TlsAcceptor) -> impl Stream<Item = io::Result<Encrypted>> {
    let handshakes = incoming.map(move |socket| {
        let handshake = socket.map(|socket| acceptor.accept(socket));
        async { Some(Encrypted(timeout(CONNECT_TIMEOUT, handshake.ok()?).await.ok()?.ok()?)) }
    });
    handshakes.buffer_unordered(HANDSHAKES).filter_map(|stream| future::ready(stream.map(Ok)))
}

pub struct Encrypted(TlsStream<TcpStream>);

impl Connected for Encrypted {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Encrypted {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Encrypted {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
