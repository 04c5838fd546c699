//! Where files go.

use std::path::{Path, PathBuf};

/// Where data and results are kept.
pub fn directory() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("compare")
}
