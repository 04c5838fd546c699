//! Gives the build a fingerprint of its sources, by which a coordinator and its workers know each other.

use std::path::{Path, PathBuf};
use std::{fs, io};

fn main() -> io::Result<()> {
    let mut files = vec![];
    // In a published crate the core is a dependency, whose version is fixed.
    for folder in ["src", "core/src"].map(Path::new).into_iter().filter(|folder| folder.is_dir()) {
        println!("cargo::rerun-if-changed={}", folder.display());
        find_sources(folder, &mut files)?;
    }
    files.sort();
    // FNV-1a, which is the same with every compiler. Line ends depend on the checkout.
    let mut hash = 0xcbf2_9ce4_8422_2325_u64;
    for file in files {
        let bytes = fs::read(file)?.into_iter().filter(|&byte| byte != b'\r');
        hash = bytes.fold(hash, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    }
    println!("cargo::rustc-env=SHARPCQ_FINGERPRINT={hash:016x}");
    Ok(())
}

fn find_sources(folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in folder.read_dir()? {
        match entry?.path() {
            path if path.is_dir() => find_sources(&path, files)?,
            path => files.extend(path.extension().is_some_and(|own| own == "rs").then_some(path)),
        }
    }
    Ok(())
}
