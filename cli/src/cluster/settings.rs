//! Takes the `datafusion.execution.*` settings that the user has changed, such as the time zone, to the workers.

use datafusion::config::ConfigOptions;
use datafusion::error::{DataFusionError, Result};
use tonic::codegen::http::{HeaderMap, HeaderValue};
use url::form_urlencoded;

const HEADER: &str = "x-sharpcq-settings";

pub fn write(options: &ConfigOptions, headers: &mut HeaderMap) -> Result<()> {
    let defaults = ConfigOptions::default().entries();
    let changed = options
        .entries()
        .into_iter()
        .filter(|entry| entry.key.starts_with("datafusion.execution.") && !defaults.contains(entry))
        .filter_map(|entry| Some((entry.key, entry.value?)));
    let text = form_urlencoded::Serializer::new(String::new()).extend_pairs(changed).finish();
    headers.insert(HEADER, HeaderValue::from_str(&text).map_err(|error| DataFusionError::External(error.into()))?);
    Ok(())
}

pub fn read(headers: &HeaderMap, options: &mut ConfigOptions) -> Result<()> {
    let text = headers.get(HEADER).map_or(&[][..], HeaderValue::as_bytes);
    form_urlencoded::parse(text).try_for_each(|(key, value)| options.set(&key, &value))
}
