//! Workbooks.

use std::io::{Cursor, Write};

use itertools::Itertools;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use crate::harness::Sandbox;

/// Has the cells of [`ORDERS`] on its first sheet, and was written by the Python package `xlwt`.
pub const XLS: &[u8] = include_bytes!("../files/orders.xls");

/// `#` starts a number, and `@` a date: its serial number, and how it is written.
pub const ORDERS: &[&[&str]] = &[
    &[],
    &["Orders"],
    &[],
    &["Id", "Day", "Price", "At"],
    &["007", "@45322 2024-01-31", "#1.234", "@45322.5 2024-01-31T12:00:00"],
    &[],
    &["#7", "@45323 2024-02-01", "#2", "@45323 2024-02-01T00:00:00"],
];
const ROWS: &str = "id,day,price,at\n007,2024-01-31,1.234,2024-01-31T12:00:00\n7,2024-02-01,2.0,2024-02-01T00:00:00\n";

type Sheets<'a> = &'a [(&'a str, &'a [&'a [&'a str]])];

pub fn zip(parts: &[(String, Vec<u8>)]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(vec![]));
    for (name, content) in parts {
        archive.start_file(name, SimpleFileOptions::default()).unwrap();
        archive.write_all(content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

pub fn xlsx(sheets: Sheets) -> Vec<(String, Vec<u8>)> {
    let cell = |(cell, column): (&&str, char), row| match cell.split_at(1) {
        ("#", number) => format!(r#"<c r="{column}{row}"><v>{number}</v></c>"#),
        ("@", date) => format!(r#"<c r="{column}{row}" s="1"><v>{}</v></c>"#, date.split(' ').next().unwrap()),
        _ => format!(r#"<c r="{column}{row}" t="inlineStr"><is><t>{cell}</t></is></c>"#),
    };
    let row = |(cells, row): (&&[&str], u32)| {
        format!(r#"<row r="{row}">{}</row>"#, cells.iter().zip('A'..).map(|own| cell(own, row)).join(""))
    };
    let kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |id: &str, kind: &str, target: &str| {
        format!(r#"<Relationship Id="{id}" Type="{kinds}/{kind}" Target="{target}"/>"#)
    };
    let names = sheets.iter().map(|(name, _)| format!(r#"<sheet name="{name}" r:id="{name}"/>"#)).join("");
    let links = sheets.iter().map(|(name, _)| link(name, "worksheet", &format!("worksheets/{name}.xml"))).join("");
    let parts = [
        ("[Content_Types].xml", "<Types/>".to_owned()),
        (
            "_rels/.rels",
            format!("<Relationships>{}</Relationships>", link("book", "officeDocument", "xl/workbook.xml")),
        ),
        ("xl/workbook.xml", format!(r#"<workbook xmlns:r="{kinds}"><sheets>{names}</sheets></workbook>"#)),
        ("xl/_rels/workbook.xml.rels", format!("<Relationships>{links}</Relationships>")),
        (
            "xl/styles.xml",
            r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>"#.to_owned(),
        ),
    ];
    let cells = sheets.iter().map(|(name, rows)| {
        let rows = rows.iter().zip(1..).map(row).join("");
        (format!("xl/worksheets/{name}.xml"), format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"))
    });
    parts
        .into_iter()
        .map(|(name, own)| (name.to_owned(), own))
        .chain(cells)
        .map(|(name, own)| (name, own.into()))
        .collect()
}

pub fn ods(sheets: Sheets) -> Vec<(String, Vec<u8>)> {
    let cell = |cell: &&str| match cell.split_at(1) {
        ("#", number) => format!(r#"<table:table-cell office:value-type="float" office:value="{number}"/>"#),
        ("@", date) => format!(
            r#"<table:table-cell office:value-type="date" office:date-value="{}"/>"#,
            date.split(' ').nth(1).unwrap()
        ),
        _ => format!(r#"<table:table-cell office:value-type="string"><text:p>{cell}</text:p></table:table-cell>"#),
    };
    let row = |cells: &&[&str]| {
        format!("<table:table-row>{}<table:table-cell/></table:table-row>", cells.iter().map(cell).join(""))
    };
    let tables = sheets.iter().map(|(name, rows)| {
        format!(r#"<table:table table:name="{name}">{}</table:table>"#, rows.iter().map(row).join(""))
    });
    let content = format!(
        "<office:document-content><office:spreadsheet>{}</office:spreadsheet></office:document-content>",
        tables.format("")
    );
    let parts = [
        ("mimetype", "application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", "<manifest:manifest/>"),
        ("content.xml", &content),
    ];
    parts.map(|(name, own)| (name.to_owned(), own.into())).into()
}

#[test]
fn a_sheet_has_its_dates_and_loses_its_title_and_empty_rows() {
    let sheets: Sheets = &[("Orders", ORDERS)];
    for (name, content) in [("t.xlsx", zip(&xlsx(sheets))), ("t.ods", zip(&ods(sheets))), ("t.xls", XLS.to_vec())] {
        let run = Sandbox::with(name, content).sql(&["--decimal", "comma"], &format!("FROM '{name}'"));
        run.prints(ROWS).reports(&["sheet \"Orders\"", "header on line 4", "day date", "1 empty row"]);
    }
}

#[test]
fn a_sheet_is_chosen_by_name() {
    let sheets: Sheets = &[("Blank", &[]), ("Orders", ORDERS), ("Totals", &[&["n"], &["#3"]])];
    for parts in [xlsx(sheets), ods(sheets)] {
        let sandbox = Sandbox::with("book.xlsx", zip(&parts));
        sandbox.sql(&[], "FROM 'book.xlsx'").prints(ROWS).reports(&["?sheet=NAME"]);
        sandbox.sql(&[], "FROM 'book.xlsx?sheet=totals'").prints("n\n3\n");
        sandbox.sql(&[], "FROM 'book.xlsx?sheet=Sums'").fails(&["book.xlsx", "no sheet \"Sums\"", "\"Totals\""]);
    }
}

#[test]
fn workbooks_may_be_one_table() {
    let sandbox = Sandbox::with("d/a.xlsx", zip(&xlsx(&[("A", &[&["id", "n"], &["#1", "#2"]])])));
    sandbox.write("d/b.ods", zip(&ods(&[("B", &[&["n", "id"], &["#4.5", "#3"]])])));
    sandbox.write("d/~$a.xlsx", "lock");
    sandbox.sql(&[], "FROM 'd/' ORDER BY 1").prints("id,n\n1,2.0\n3,4.5\n");
}

#[test]
fn what_is_no_workbook_or_too_large_is_refused() {
    let read = |content: Vec<u8>| Sandbox::with("t.xlsx", content).sql(&[], "FROM 't.xlsx'");
    read(zip(&[("a.csv".into(), "n\n1\n".into())])).fails(&["t.xlsx", "ZIP archive", "unpack it"]);
    read("<html>".into()).fails(&["t.xlsx", "not that of a .xlsx file"]);

    let mut huge = zip(&xlsx(&[("Orders", ORDERS)]));
    let entry = huge.windows(4).position(|own| own == b"PK\x01\x02").unwrap();
    huge[entry + 24..][..4].copy_from_slice(&(3_u32 << 30).to_le_bytes());
    read(huge).fails(&["t.xlsx", "limit of 2048 MB"]);
}

#[test]
fn a_cell_of_text_is_not_altered() {
    let rows: &[&[&str]] = &[&["version", "count"], &["1.10", "12"], &["1.1", "#3"]];
    let sandbox = Sandbox::with("t.xlsx", zip(&xlsx(&[("One", rows)])));
    sandbox.sql(&[], "FROM 't.xlsx'").prints("version,count\n1.10,12\n1.1,3\n").reports(&["count integer"]);
}
