//! The secret that the shell and its workers share.

use std::env;

use datafusion::common::config_datafusion_err;
use datafusion::error::Result;
use itertools::Itertools;
use ring::hmac;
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
        if text.is_empty() { Ok(None) } else { Self::new(text).map(Some).ok_or_else(invalid) }
    }

    fn new(text: &str) -> Option<Self> {
        let mut value = HeaderValue::from_str(&format!("Bearer {text}")).ok()?;
        value.set_sensitive(true);
        Some(Self(value))
    }

    /// What a worker shows to the others, since it knows them only from plans. The token cannot be worked out from it. It
    /// gets no plan run, and the rows only of a query whose random number its holder knows.
    pub fn for_rows(&self) -> Self {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes()), b"rows");
        Self::new(&format!("{:02x}", tag.as_ref().iter().format(""))).expect("digits are printable")
    }

    pub fn add_to(&self, headers: &mut HeaderMap) {
        headers.insert(AUTHORIZATION, self.0.clone());
    }

    /// The time that this takes does not tell how much of a wrong token is right.
    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        headers.get(AUTHORIZATION).is_some_and(|given| given.as_bytes().ct_eq(self.0.as_bytes()).into())
    }
}
