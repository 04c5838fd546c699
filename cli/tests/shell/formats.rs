//! File formats, compression and column names.

use std::fs;

use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use futures::{StreamExt, TryStreamExt, executor, future, stream};

use crate::harness::{Sandbox, read};

const FORMATS: [&str; 4] = ["parquet", "arrow", "json", "csv"];

/// A sandbox with one table in each format, as `t.parquet` and so on.
fn in_every_format() -> Sandbox {
    let sandbox = Sandbox::new();
    let copy = |format| format!(r#"COPY (SELECT 7 "UserId", 'x' " Full Name ") TO 't.{format}';"#);
    sandbox.sql(&[], &FORMATS.map(copy).concat()).ok();
    sandbox
}

fn compress(bytes: Vec<u8>, compression: FileCompressionType) -> Vec<u8> {
    let chunks = compression.convert_to_compress_stream(stream::once(future::ok(bytes.into())).boxed()).unwrap();
    executor::block_on(chunks.map_ok(Vec::from).try_concat()).unwrap()
}

#[test]
fn every_spelling_finds_a_column() {
    let sandbox = in_every_format();
    for format in FORMATS {
        let sql = format!(
            r#"SELECT b.UserId a, b.userid b, b."UserId" c, "Full Name" d,
                      '"UserId"' = '"userid"' e FROM 't.{format}' b"#
        );
        sandbox.sql(&[], &sql).prints("a,b,c,d,e\n7,7,7,x,false\n");
    }
    sandbox.sql(&[], r#"SELECT "Missing" FROM 't.csv'"#).fails(&["Missing"]);
}

#[test]
fn renamed_parquet_columns_keep_their_pushdown() {
    let sql = "EXPLAIN FORMAT indent SELECT userid FROM 't.parquet' WHERE userid > 3";
    in_every_format().sql(&[], sql).shows(&["projection=[UserId]", "pruning_predicate=UserId_null_count"]);
}

#[test]
fn names_that_clash_stay_apart() {
    read("a,A,b,b,,b_2\n1,2,3,4,5,6\n", &[]).prints("a,A,b,b_3,column_5,b_2\n1,2,3,4,5,6\n");
}

#[test]
fn format_and_compression_are_told_from_the_content() {
    let sandbox = in_every_format();
    let compressions =
        [FileCompressionType::GZIP, FileCompressionType::BZIP2, FileCompressionType::XZ, FileCompressionType::ZSTD];
    for format in FORMATS {
        let mut script = String::new();
        for (index, compression) in compressions.into_iter().enumerate() {
            let bytes = fs::read(sandbox.path(&format!("t.{format}"))).unwrap();
            sandbox.write(&format!("packed.{index}"), compress(bytes, compression));
            script += &format!("SELECT userid FROM 'packed.{index}';");
        }
        sandbox.sql(&[], &script).prints(&"userid\n7\n".repeat(compressions.len()));
    }
}

#[test]
fn damaged_files_are_named() {
    let packed = compress("a,b\n1,2\n".repeat(100).into_bytes(), FileCompressionType::GZIP);
    read(&packed[..packed.len() - 10], &[]).fails(&["t.csv", "cut short"]);
    read("", &[]).fails(&["t.csv", "empty"]);
    read(b"PK\x03\x04", &[]).fails(&["t.csv", "ZIP"]);
    Sandbox::with("t.parquet", b"PAR1\x15 and no more").sql(&[], "SELECT * FROM 't.parquet'").fails(&["t.parquet"]);
    Sandbox::with("t.parquet", "<html>").sql(&[], "SELECT * FROM 't.parquet'").fails(&["not that of a .parquet file"]);
}
