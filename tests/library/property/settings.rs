//! Other values for DataFusion's settings. They are listed from DataFusion itself, so a new one is not overlooked.

use std::sync::LazyLock;

use datafusion::config::ConfigOptions;

pub type Setting = (String, &'static str);

/// Each `datafusion.optimizer.*` and `datafusion.execution.*` setting that reading can depend on, with each value to try.
pub static SETTINGS: LazyLock<Vec<Setting>> = LazyLock::new(|| {
    let mut settings = vec![];
    for entry in ConfigOptions::default().entries() {
        let is_relevant =
            ["datafusion.optimizer.", "datafusion.execution."].iter().any(|own| entry.key.starts_with(own));
        let values: &[&str] = match entry.value.as_deref() {
            _ if !is_relevant || entry.description.starts_with("(writing)") || entry.key.contains("chunking") => &[],
            _ if entry.key.ends_with("time_zone") => &["+05:30"],
            _ if entry.key.ends_with("spill_compression") => &["lz4_frame"],
            Some("true") => &["false"],
            Some("false") => &["true"],
            Some(number) if number.parse::<f64>().is_ok() => &["0", "1", "7"],
            _ => &[],
        };
        let is_valid = |value: &&&str| ConfigOptions::default().set(&entry.key, value).is_ok();
        settings.extend(values.iter().filter(is_valid).map(|&value| (entry.key.clone(), value)));
    }
    settings
});

/// Those that change plans the most, and so are drawn more often.
pub const FAR_REACHING: [(&str, &str); 6] = [
    ("datafusion.execution.parquet.pushdown_filters", "true"),
    ("datafusion.optimizer.prefer_hash_join", "false"),
    ("datafusion.execution.collect_statistics", "false"),
    ("datafusion.optimizer.hash_join_single_partition_threshold", "0"),
    ("datafusion.optimizer.repartition_file_min_size", "1"),
    ("datafusion.optimizer.enable_physical_uncorrelated_scalar_subquery", "false"),
];
