//! What to do next, for the errors of DataFusion that a new user meets first.

use std::path::Path;

use datafusion::error::DataFusionError;
use itertools::Itertools;

/// The most tables that are listed.
const TABLES: usize = 12;

pub fn advice(error: &DataFusionError, tables: impl FnOnce() -> Vec<String>) -> Option<String> {
    match error.find_root() {
        DataFusionError::ResourcesExhausted(_) => {
            Some("-m SIZE gives queries more memory, and -d SIZE more disk.".into())
        }
        DataFusionError::Plan(message) => Some(where_to_look(missing_table(message)?, &tables())),
        _ => None,
    }
}

/// The schema and the table that a message says were not found.
pub fn missing_table(message: &str) -> Option<&str> {
    Some(message.strip_prefix("table '")?.split_once("' not found")?.0.split_once('.')?.1)
}

fn where_to_look(name: &str, tables: &[String]) -> String {
    match name.strip_prefix("public.") {
        None if Path::new(name).exists() => format!("A file goes in quotes: FROM '{name}'."),
        Some(path) if path.contains(['.', '/']) => {
            let here = std::env::current_dir().unwrap_or_default();
            format!("There is no file {path} either; a relative path starts from {}.", here.display())
        }
        Some(path) if Path::new(path).exists() => {
            format!("To read the file or folder of that name, write FROM './{path}'.")
        }
        _ if tables.is_empty() => {
            "There are no tables yet. Write FROM 'data.csv', or start with: sharpcq data.csv".into()
        }
        _ => {
            let more = if tables.len() > TABLES { ", and more that \\d lists" } else { "" };
            format!("The tables are {}{more}.", tables.iter().take(TABLES).format(", "))
        }
    }
}
