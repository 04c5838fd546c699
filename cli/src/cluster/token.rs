//! The secret that the shell and its workers share.

use std::env;

use datafusion::common::config_datafusion_err;
use datafusion::error::Result;
use subtle::ConstantTimeEq;
use tonic::codegen::http::header::{AUTHORIZATION, HeaderMap, HeaderValue};

pub const VARIABLE: &str = "SHARPCQ_TOKEN";

#[derive(Clone)]
pub struct Token(HeaderValue);

impl Token {
    /// A blank token is no token.
    pub fn from_env() -> Result<Option<Self>> {
        let text = env::var_os(VARIABLE).unwrap_or_default();
        let invalid = || config_datafusion_err!("{VARIABLE} must be printable ASCII");
        let text = text.to_str().filter(|text| text.is_ascii()).ok_or_else(invalid)?.trim();
        let mut value = HeaderValue::from_str(&format!("Bearer {text}")).map_err(|_| invalid())?;
        value.set_sensitive(true);
        Ok((!text.is_empty()).then_some(Self(value)))
    }

    pub fn add_to(&self, headers: &mut HeaderMap) {
        headers.insert(AUTHORIZATION, self.0.clone());
    }

    /// The time that this takes does not tell how much of a wrong token is right.
    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        headers.get(AUTHORIZATION).is_some_and(|given| given.as_bytes().ct_eq(self.0.as_bytes()).into())
    }
}
