//! Seeded random files. `SHARPCQ_SEEDS=0..5000` runs more.

use std::ops::Range;

use fastrand::Rng;
use itertools::Itertools;
use serde_json::{Map, Value, json};

use crate::harness::{Sandbox, utf16};
use crate::workbooks::{ORDERS, XLS, ods, xlsx, zip};

const TEXTS: [&str; 14] = [
    "plain",
    "two words",
    "007",
    "a,b",
    "a;b",
    "a|b",
    "x:y",
    "say \"so\"",
    "5\"",
    "line\nbreak",
    "Zoë",
    "C:\\d",
    "NA",
    "# no",
];

type Row = Map<String, Value>;

fn seeds(usual: u64) -> Range<u64> {
    let given = std::env::var("SHARPCQ_SEEDS").ok();
    given.map_or(0..usual, |own| {
        own.split("..").map(|end| end.parse().unwrap()).collect_tuple().map(|(a, b)| a..b).unwrap()
    })
}

fn pick<T: Copy>(random: &mut Rng, all: &[T]) -> T {
    all[random.usize(..all.len())]
}

/// The first row of each four has no NULL, and text that no other type could hold.
fn table(random: &mut Rng) -> Vec<Row> {
    let kinds = (0..random.usize(2..5)).map(|_| random.usize(..5)).collect_vec();
    let rows = 4 * random.usize(2..6);
    let row = |id: usize| {
        let cells = kinds.iter().enumerate().map(|(column, kind)| {
            let value = match kind {
                _ if !id.is_multiple_of(4) && random.u8(..6) == 0 => Value::Null,
                0 => json!(random.i64(-5000..5000)),
                1 => json!(f64::from(random.i32(-999..999)) + 0.25),
                2 => json!(random.bool()),
                3 => json!(format!("2024-0{}-{}", random.u8(1..10), random.u8(10..29))),
                _ => json!(if id.is_multiple_of(4) { TEXTS[0] } else { pick(random, &TEXTS) }),
            };
            (format!("col{}", char::from(b'a' + column as u8)), value)
        });
        cells.chain([("id".to_owned(), json!(id))]).collect()
    };
    (0..rows).map(row).collect()
}

fn delimited(random: &mut Rng, rows: &[Row]) -> Vec<u8> {
    let separator = pick(random, &[",", ";", "\t", "|", "::", "|~|"]);
    let (escape, quotes_all) = (pick(random, &["\"\"", "\"\"", "\\\""]), random.bool());
    let has_break = rows.iter().flat_map(Row::values).any(|own| own.as_str().is_some_and(|own| own.contains('\n')));
    let is_bare = separator == "\t" && !has_break && random.bool();
    let cell = |value: &Value| match value {
        Value::Null => String::new(),
        Value::String(text) if !is_bare && (quotes_all || text.contains([',', ';', '|', ':', '"', '\n'])) => {
            format!("\"{}\"", text.replace('"', escape))
        }
        Value::String(text) => text.clone(),
        Value::Number(number) if separator == ";" => number.to_string().replace('.', ","),
        other => other.to_string(),
    };
    let mut names = rows[0].keys().collect_vec();
    random.shuffle(&mut names);
    let above =
        pick(random, &["", "", "# a note", "% a note", "Report", "Made by~Ann", "Site:~North"]).replace('~', separator);
    let body = rows.iter().map(|row| names.iter().map(|name| cell(&row[*name])).join(separator));
    let lines = [above, names.iter().join(separator)].into_iter().filter(|line| !line.is_empty()).chain(body);
    let ending = pick(random, &["\n", "\r\n"]);
    lines.format(ending).to_string().into_bytes().into_iter().chain(pick(random, &["", ending]).bytes()).collect()
}

fn json(random: &mut Rng, rows: &[Row]) -> Vec<u8> {
    match random.u8(..4) {
        0 => serde_json::to_string(rows).unwrap(),
        1 => serde_json::to_string_pretty(rows).unwrap(),
        2 => rows.iter().map(|row| serde_json::to_string_pretty(row).unwrap()).join("\n"),
        _ => rows.iter().map(|row| serde_json::to_string(row).unwrap()).join("\n"),
    }
    .into()
}

#[test]
fn tables_in_random_dialects_are_read_back() {
    let (sandbox, mut script, mut expected) = (Sandbox::new(), String::new(), vec![]);
    for seed in seeds(200) {
        let random = &mut Rng::with_seed(seed);
        let (rows, is_json) = (table(random), random.u8(..4) == 0);
        for (part, own) in rows.chunks(pick(random, &[4, 8, 100])).enumerate() {
            let text = String::from_utf8(if is_json { json(random, own) } else { delimited(random, own) }).unwrap();
            let encoded = [text.clone().into(), format!("\u{feff}{text}").into(), utf16(&format!("\u{feff}{text}"))];
            sandbox.write(
                &format!("{seed}/{part}.{}", if is_json { "json" } else { "csv" }),
                &encoded[random.usize(..6) % 4 % 3],
            );
        }
        script += &format!("SELECT {seed} AS seed; FROM '{seed}/' ORDER BY id;\n");
        expected.push((seed, rows));
    }
    sandbox.write("all.sql", script);
    let run = sandbox.run(&["-q", "--format", "nd-json", "-f", "all.sql"]);
    let found = run
        .stdout
        .lines()
        .filter(|line| !line.is_empty())
        .map(|line| serde_json::from_str::<Row>(line).unwrap())
        .collect_vec();
    let mut faults = vec![];
    for (found, (seed, mut rows)) in found.split(|row| row.contains_key("seed")).skip(1).zip_eq(expected) {
        rows.iter_mut().for_each(|row| row.retain(|_, value| !value.is_null()));
        let report = run
            .stderr
            .lines()
            .filter(|line| line.starts_with(&format!("{seed}/")) || line.contains(&format!(" {seed}/")))
            .join("\n");
        let files = || {
            std::fs::read_dir(sandbox.path(&seed.to_string()))
                .unwrap()
                .map(|own| std::fs::read(own.unwrap().path()).unwrap())
        };
        if found != rows {
            let files = files().map(|own| String::from_utf8_lossy(&own).replace('\0', "")).join("\n--\n");
            faults.push(format!("seed {seed}: {report}\n{files}\n{found:?}"));
        }
    }
    assert!(faults.is_empty(), "{} fault(s):\n{}", faults.len(), faults.join("\n\n"));
}

fn damage(random: &mut Rng, bytes: &mut Vec<u8>) {
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=bytes.len());
        let end = bytes.len().min(at + random.usize(1..9));
        match random.u8(..6) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(at..end)),
            2 => bytes[at..end].fill_with(|| random.u8(..)),
            3 => bytes[at..end].fill(pick(random, &[0, 0xff, b'9'])),
            _ => bytes.insert(at, pick(random, b"\"\\,:\t\r\n{}[]%#<>-")),
        }
    }
}

#[test]
fn damaged_files_are_read_or_refused_by_name() {
    let (sandbox, mut script) = (Sandbox::new(), String::new());
    for seed in seeds(600) {
        let random = &mut Rng::with_seed(seed);
        let rows = table(random);
        let (extension, mut bytes) = match seed % 6 {
            0 | 1 => ("csv", delimited(random, &rows)),
            2 => ("json", json(random, &rows)),
            3 => ("mtx", b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.5\n3 3 -2e3\n".to_vec()),
            4 => ("xls", XLS.to_vec()),
            _ => {
                // Damage inside the archive gets past its checksums.
                let mut parts = if random.bool() { xlsx(&[("A", ORDERS)]) } else { ods(&[("A", ORDERS)]) };
                let part = random.usize(..parts.len()).max(random.usize(..parts.len()));
                damage(random, &mut parts[part].1);
                ("xlsx", zip(&parts))
            }
        };
        if seed % 12 != 5 {
            damage(random, &mut bytes);
        }
        sandbox.write(&format!("f{seed}.{extension}"), bytes);
        script += &format!("FROM 'f{seed}.{extension}';\n");
    }
    sandbox.write("all.sql", script + "SELECT 'the end';");
    let run = sandbox.run(&["-q", "--format", "nd-json", "-f", "all.sql"]);
    let is_named = |line: &&str| line.trim_start_matches("Execution error: ").starts_with('f');
    let others = run
        .stderr
        .lines()
        .filter(|line| line.contains("panic") || (line.contains("rror:") && !is_named(line)))
        .collect_vec();
    assert!(others.is_empty() && run.stdout.contains("the end"), "{others:#?}\n{:?}", run.stderr.lines().last());
}
