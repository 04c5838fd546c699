//! What goes wrong with a worker. An error may pass through other workers, which keep only its text, so that tells the kind.

use std::error::Error;
use std::{io, iter};

use datafusion::error::DataFusionError;
use tonic::{Code, Status};
use url::Url;

use super::token;

const LOST: &str = "is unreachable or has stopped";
/// Starts the errors of a worker's own access to an object store.
pub const NO_ACCESS: &str = "the worker has no access to";

pub fn name(url: &Url) -> String {
    format!(
        "worker {}://{}:{}",
        url.scheme(),
        url.host_str().unwrap_or_default(),
        url.port_or_known_default().unwrap_or(0)
    )
}

pub fn is_loss(error: &DataFusionError) -> bool {
    error.to_string().contains(LOST)
}

pub fn lacks_access(error: &DataFusionError) -> bool {
    error.to_string().contains(NO_ACCESS)
}

pub fn lost(url: &Url, cause: &str) -> DataFusionError {
    io::Error::other(format!("{} {LOST}: {cause}", name(url))).into()
}

/// Names the worker in an error, unless it only passes on that of another.
pub fn blame(url: &Url, error: DataFusionError) -> DataFusionError {
    let status = match &error {
        DataFusionError::External(inner) => inner.downcast_ref::<Status>(),
        _ => None,
    };
    let Some(status) = status else {
        let is_passed_on = ["worker http://", "worker https://"].iter().any(|own| error.to_string().contains(own));
        return if is_passed_on { error } else { error.context(format!("On {}", name(url))) };
    };
    let causes = || iter::successors(status.source(), |&cause| within(cause));
    let refusal = match (status.code(), causes().find_map(|cause| cause.downcast_ref::<rustls::Error>())) {
        (Code::Unauthenticated, _) => format!("refused the request: set {} to its token", token::VARIABLE),
        (Code::OutOfRange, _) => format!("refused a plan beyond its --max-plan-size: {}", status.message()),
        (_, Some(rustls::Error::InvalidCertificate(why))) => {
            format!("is not trusted: {why}. Its certificate must name its host, and be from an authority in --tls-ca")
        }
        (_, Some(why)) => format!("does not speak TLS: {why}. Start it with --tls-cert and --tls-key"),
        _ => return lost(url, &causes().last().map_or_else(|| status.message().to_owned(), ToString::to_string)),
    };
    io::Error::other(format!("{} {refusal}", name(url))).into()
}

/// The source of an I/O error is that of the error which it wraps, and not that error itself.
fn within<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    error.downcast_ref::<io::Error>().and_then(io::Error::get_ref).map(|own| own as _).or_else(|| error.source())
}
