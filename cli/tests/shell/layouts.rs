//! Separators, encodings, titles and headers of delimited text.

use encoding_rs::{SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

use crate::harness::{read, utf16};

const CLEAN: &str = "id,name,score\n1,Zoë,1.5\n2,José,2.5\n3,Müller,3.5\n";

#[test]
fn any_separator() {
    for (separator, name) in [(",", "comma"), (";", "semicolon"), ("\t", "tab"), ("|", "bar"), (" ", "space")] {
        read(CLEAN.replace(',', separator), &[]).prints(CLEAN).reports(&["t.csv", &format!("{name}-separated")]);
        read(CLEAN.replace(',', &format!("{separator} ")), &[]).prints(CLEAN);
    }
    read(format!("sep=:\n{}", CLEAN.replace(',', ":")), &[]).prints(CLEAN);
    read(CLEAN.replace(',', "~"), &["--delimiter", "~"]).prints(CLEAN);
    read("  a   b\n  1  20 \n300   4\n", &[]).prints("a,b\n1,20\n300,4\n");
    read("a, b\n1, \"Lee, Ann\"\n2, \" Bo\"\n", &[]).prints("a,b\n1,\"Lee, Ann\"\n2, Bo\n");
    read("a, b\n1,\"Lee, Ann\"\n2, Bo\n", &[]).prints("a,b\n1,\"Lee, Ann\"\n2,Bo\n");
    read("a b\n1,5 2,5\n3,5 4,5\n", &[]).prints("a,b\n1.5,2.5\n3.5,4.5\n");
    read("1,5;2,5\n3,5;4,5\n", &[]).prints("column_1,column_2\n1.5,2.5\n3.5,4.5\n");
}

#[test]
fn a_single_column_is_not_divided() {
    read("name\nAnn Lee\nBo Ek\n", &[]).prints("name\nAnn Lee\nBo Ek\n");
    read("name\nAnn Lee\nBo Ek\nCy Po\nLee, Jo\n", &["--delimiter", "tab"]).shows(&["\"Lee, Jo\""]);
    read("price\n1,5\n2,25\n", &[]).prints("price\n1.5\n2.25\n");
    read("day\n3 Jan 2024\n4 Feb 2024\n", &[]).prints("day\n2024-01-03\n2024-02-04\n");
}

#[test]
fn any_encoding() {
    let marked = format!("\u{feff}{CLEAN}");
    let big_endian: Vec<_> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for content in [utf16(&marked), utf16(CLEAN), big_endian, marked.into_bytes()] {
        read(content, &[]).prints(CLEAN);
    }
    let russian = "id,city\n1,Москва столица\n2,Новосибирск\n";
    let japanese = "id,city\n1,東京都の中央区\n2,おおさか\n";
    for (text, encoding) in [(CLEAN, WINDOWS_1252), (russian, WINDOWS_1251), (japanese, SHIFT_JIS)] {
        read(encoding.encode(text).0, &[]).prints(text).reports(&[encoding.name()]);
    }
    read(b"a\n\xe9\n", &["--encoding", "koi8-r"]).prints("a\nИ\n");
}

#[test]
fn a_code_page_may_show_late() {
    let content = ["id,name\n", &"1,plain text\n".repeat(100_000), "2,José Müller\n"].concat();
    read(WINDOWS_1252.encode(&content).0, &[]).shows(&["2,José Müller"]);
}

#[test]
fn bytes_of_no_encoding_are_located() {
    let mixed = [CLEAN.as_bytes(), b"4,Ren\xe9,4.5\n"].concat();
    read(&mixed, &[]).fails(&["t.csv, line 5", "0xE9", "--encoding"]);
    read(&mixed, &["--encoding", "utf-8"]).fails(&["t.csv, line 5", "not UTF-8"]);
}

#[test]
fn any_line_ending_and_blank_lines() {
    for ending in ["\r\n", "\r", "\n\n", "\r\n  \n"] {
        read(CLEAN.replace('\n', ending), &[]).prints(CLEAN);
    }
    read(CLEAN.trim_end(), &[]).prints(CLEAN);
    read("a,b\r\n1,\"x\r\ny\"\r\n", &[]).prints("a,b\n1,\"x\r\ny\"\n");
}

#[test]
fn lines_above_the_header_are_skipped() {
    let titles =
        ["\n\n", "Scores\n", "Scores, 2024\n", "# a, b, c\n# \"d\n", "Scores,,\n,,\n", "By,Ann,\nOn,2024-01-02,\n\n"];
    for title in titles {
        read(format!("{title}{CLEAN}"), &[]).prints(CLEAN).reports(&["skipped above the table"]);
    }
    read(format!("x,y,z\n{CLEAN}"), &["--skip", "1"]).prints(CLEAN);
    read("Friends\na,b\nAnn,Bo\n", &[]).prints("a,b\nAnn,Bo\n");
}

#[test]
fn a_header_is_optional() {
    read("1,Ann\n2,Bo\n", &[]).prints("column_1,column_2\n1,Ann\n2,Bo\n").reports(&["no header"]);
    read("Ann,Bo\nBo,Cy\n", &["--header", "no"]).prints("column_1,column_2\nAnn,Bo\nBo,Cy\n");
    read("1,2\n3,4\n", &["--header", "yes"]).prints("1,2\n3,4\n");
    read("land,2023,2024\nPeru,1,2\n", &[]).prints("land,2023,2024\nPeru,1,2\n");
    read(",a\nx,y\nz,w\n", &[]).prints("column_1,a\nx,y\nz,w\n");
    read(" ID , Name\n1,Ann\n2,Bo\n", &[]).prints("id,name\n1,Ann\n2,Bo\n");
}

#[test]
fn a_snap_edge_list_works_as_downloaded() {
    let comments =
        "# Directed graph (each unordered pair of nodes is saved once): Wiki-Vote.txt \r\n# Nodes: 3 Edges: 2\r\n";
    read(format!("{comments}# FromNodeId\tToNodeId\r\n30\t1412\r\n3\t28\r\n"), &[])
        .prints("fromnodeid,tonodeid\n30,1412\n3,28\n");
    read("# my graph\n0 1\n0 2\n", &[]).prints("column_1,column_2\n0,1\n0,2\n");
}

#[test]
fn what_spreadsheets_leave_around_a_table_is_dropped() {
    read(CLEAN.replace('\n', ",\n"), &[]).prints(CLEAN);
    read(format!("{CLEAN},,\n,,\n"), &[]).prints(CLEAN).reports(&["2 empty row(s)"]);
    read(format!("{CLEAN},,\n"), &["--empty-rows", "keep"]).prints(&format!("{CLEAN},,\n"));
    read("a,b\n1,2\n,\n", &[]).prints("a,b\n1,2\n,\n");
    read(format!("{CLEAN}# the end\n"), &[]).prints(CLEAN);
    read("id,mass\n,kg\n1,2\n", &[]).reports(&["column mass is text, because line 2 has \"kg\""]);
    read(format!("{CLEAN}Total,,7.5\n"), &[]).reports(&["line 5, looks like a total"]);
}

#[test]
fn a_row_of_the_wrong_length_is_located() {
    let short = "a,b\r\n\r\n1,\"x\r\ny\"\r\n2\r\n3,z\r\n";
    read(short, &[]).fails(&["t.csv, line 5", "1 value(s)", "--ragged pad"]);
    read(short, &["--ragged", "pad"]).shows(&["\n2,\n3,z"]).reports(&["padded 1 row"]);
    read("a,b\n1,2\n3,4,5\n6,7,8\n9,1,2\n", &[]).fails(&["t.csv, line 3", "--ragged skip"]);
    read("a,b\n1,2\n3,4,5\n", &["--ragged", "skip"]).prints("a,b\n1,2\n");
}

#[test]
fn a_broken_quote_is_located() {
    read("a,b\n1,x\n2,\"open\n3,y\n", &[]).fails(&["t.csv, line 3", "never closed", "--quote none"]);
    let titles = "a\tb\n1\t\"Big\" deal\n";
    read(titles, &["--quote", "double"]).fails(&["t.csv, line 2", "--quote none"]);
    read(titles, &["--quote", "none"]).prints("a,b\n1,\"\"\"Big\"\" deal\"\n");
    read("a,b\n1,\"x\\\"y\"\n", &["--quote", "backslash"]).prints("a,b\n1,\"x\"\"y\"\n");
    read("a,b\n1,'x,y'\n", &["--quote", "single"]).prints("a,b\n1,\"x,y\"\n");
}

#[test]
fn quotes_that_are_escaped_or_only_text_need_no_flag() {
    read("a,b\n1,\"x \\\"y\\\" C:\\d\"\n", &[])
        .prints("a,b\n1,\"x \"\"y\"\" C:\\d\"\n")
        .reports(&["escaped by a backslash"]);
    read("a,b\n1,\"5\\\"\"\n2,\"6\\\"\"\n", &[]).prints("a,b\n1,\"5\"\"\"\n2,\"6\"\"\"\n");
    read("a,b\n1,\"C:\\\"\n", &[]).prints("a,b\n1,C:\\\n");
    read("a\tb\n1\t\"Big\" deal\n", &[]).prints("a,b\n1,\"\"\"Big\"\" deal\"\n").reports(&["quotes read as text"]);
    // As quotes, these two would make one row of three.
    read("a\tb\n1\t\"x\n2\ty\n3\tz\"\n", &[]).prints("a,b\n1,\"\"\"x\"\n2,y\n3,\"z\"\"\"\n");
    read("a\tb\n1\t\"x\ny\"\n", &[]).prints("a,b\n1,\"x\ny\"\n");
    let late = format!("a\tb\n{}2\t\"Big\" deal\n", "1\tx\n".repeat(100_000));
    read(late, &[]).shows(&["2,\"\"\"Big\"\" deal\""]);
}

#[test]
fn a_separator_may_have_several_characters() {
    for separator in ["::", "||", "|~|", " -> ", "\t|\t"] {
        read(CLEAN.replace(',', separator), &[]).prints(CLEAN);
    }
    let films = "1::Up: Again (2009)::Fun|Sad\n2::\"Q\", The (1982)::Sad\n3:::-)::Fun\n";
    read(films, &[]).shows(&["1,Up: Again (2009),Fun|Sad", "2,\"\"\"Q\"\", The (1982)\",Sad", "3,:-),Fun"]);
    read(CLEAN.replace(',', "¦"), &["--delimiter", "¦"]).prints(CLEAN);
    read("a|b|c\n1||2\n3||4\n", &[]).prints("a,b,c\n1,,2\n3,,4\n");
    read("id,path\n1,std::fs\n2,std::io\n", &[]).prints("id,path\n1,std::fs\n2,std::io\n");
}

#[test]
fn lines_of_names_and_values_are_no_rows() {
    let lines = [
        "Maker,Acme\nFrom,2024-01-01\nTo,2024-02-01\nRows,3\nUnit,kg\n",
        "Maker,Acme,\nRows,3,\n",
        &"Note: none\n".repeat(6),
    ];
    for above in lines {
        read(format!("{above}{CLEAN}"), &[]).prints(CLEAN).reports(&["skipped above the table"]);
    }
    for above in ["Maker:,Acme\nRows:,2\n", "Maker,Acme\nRows,2\n\n"] {
        read(format!("{above}id,n\n1,5\n2,6\n"), &[]).prints("id,n\n1,5\n2,6\n");
    }
    read("name,n\nAnn,1\n\nname,n\nBo,2\n", &[]).shows(&["Ann,1", "Bo,2"]);
}

#[test]
fn a_first_row_like_the_others_is_data() {
    let late = format!("ann,bo\n{}bo,ann\n", "cy,di\n".repeat(500));
    for rows in
        ["7,3B,1\n8,4,2\n9,5,3\n", "ann,bo\nbo,cy\n", "u1,p10\nu22,p3\nu3,p4\n", "a@x.org,red\nb@y.org,blue\n", &late]
    {
        read(rows, &[]).shows(&["column_1,", rows]).reports(&["no header"]);
    }
    for rows in ["time,10,20\n1,5,7\n", "0,1,label\n5,6,1\n", "name,type\nid,int\nname,text\n", "x,y\na,b\nx,y\nc,d\n"]
    {
        read(rows, &[]).prints(rows);
    }
}

#[test]
fn text_beyond_the_limits_is_refused() {
    read("1,".repeat(20_001) + "\n", &[]).fails(&["t.csv", "more than 20000 columns"]);
    read("x".repeat(17 << 20), &[]).fails(&["t.csv, line 1", "limit of 16 MB"]);
}
