//! Everyday statements over those tables, most of which the extension cannot make faster.

use fastrand::Rng;
use itertools::Itertools;

/// Tests for matching rows beside joins on keys, as in TPC-DS 16, 35 and 94, a search in text across a self-join,
/// outer joins that a count too must leave to DataFusion, statements whose stock plan is easily made worse, and
/// distinct counts that cost it less than they seem to, functions that it calls on few rows, and extremes of many values.
pub const SHAPES: [(&str, &str); 25] = [
    (
        "split_tickets",
        "SELECT COUNT(DISTINCT s.ticket), SUM(s.price), SUM(s.units)
         FROM sales s JOIN buyers b ON b.id = s.buyer JOIN shops p ON p.id = s.shop
         WHERE b.level < 5 AND p.level < 50
           AND EXISTS (SELECT 1 FROM sales o WHERE o.ticket = s.ticket AND o.depot <> s.depot)
           AND NOT EXISTS (SELECT 1 FROM tickets t WHERE t.id = s.ticket AND t.level < 10)",
    ),
    (
        "active_buyers",
        "SELECT w.kind, b.kind, b.level, COUNT(*), MIN(b.level), MAX(w.level), AVG(b.id)
         FROM buyers b JOIN towns w ON w.id = b.town
         WHERE EXISTS (SELECT 1 FROM sales s JOIN tickets t ON t.id = s.ticket WHERE s.buyer = b.id AND t.level < 20)
           AND (EXISTS (SELECT 1 FROM sales s JOIN items i ON i.id = s.item WHERE s.buyer = b.id AND i.level < 5)
             OR EXISTS (SELECT 1 FROM cards c JOIN towns x ON x.id = c.level WHERE c.id = b.id))
         GROUP BY 1, 2, 3 ORDER BY 1, 2, 3 LIMIT 100",
    ),
    (
        "mixed_tickets",
        "SELECT COUNT(DISTINCT s.ticket), SUM(s.price) FROM sales s JOIN items i ON i.id = s.item
         WHERE i.kind = 'kind 3' AND s.units < 5
           AND EXISTS (SELECT 1 FROM sales o WHERE o.ticket = s.ticket AND o.shop <> s.shop)",
    ),
    (
        "text_across_rows",
        "SELECT COUNT(DISTINCT a.ticket) FROM sales a JOIN sales b ON a.ticket = b.ticket
         WHERE (a.units = 1 AND b.units = 2 AND concat(a.remark, ' ', b.remark) LIKE '%7 a%')
            OR (a.units IN (5, 6) AND a.remark LIKE '%77%')",
    ),
    (
        "outside_a_range",
        "SELECT c.kind, COUNT(*), COUNT(s.id) FROM cards c
         LEFT JOIN sales s ON s.buyer = c.id AND s.units NOT BETWEEN c.level - 5 AND c.level GROUP BY 1",
    ),
    (
        "keys_of_two_tables",
        "SELECT COUNT(*), COUNT(DISTINCT t.kind), COUNT(w.id) FROM sales s LEFT JOIN buyers b ON b.id = s.buyer
         LEFT JOIN tickets t ON t.id = s.ticket AND t.level = b.level LEFT JOIN towns w ON w.id = t.level AND s.units < 9",
    ),
    (
        "latest_sales",
        "SELECT DISTINCT ON (s.buyer) s.buyer, s.price, b.kind FROM sales s JOIN buyers b ON b.id = s.buyer
         WHERE s.units < 25 ORDER BY s.buyer, s.id DESC",
    ),
    (
        "above_average",
        "SELECT COUNT(*) FROM sales s WHERE s.price > (SELECT AVG(o.price) FROM sales o WHERE o.buyer = s.buyer)",
    ),
    (
        "unused_lookup",
        "SELECT s.id, MAX(s.remark), MAX(s.price) FROM sales s LEFT JOIN towns w ON w.id = s.units GROUP BY 1",
    ),
    (
        "sorted_groups",
        "SELECT s.ticket, s.shop, SUM(s.price) FROM sales s JOIN buyers b ON b.id = s.buyer
         GROUP BY 1, 2 ORDER BY 3 DESC, 2",
    ),
    ("no_match", "SELECT MAX(s.price) FROM sales s JOIN buyers b ON b.id = s.buyer WHERE b.level > 1000"),
    (
        "either_source",
        "SELECT COUNT(*) FROM (SELECT s.buyer FROM sales s JOIN items i ON i.id = s.item WHERE i.level < 5
         UNION SELECT c.id FROM cards c JOIN towns w ON w.id = c.level)",
    ),
    (
        "two_reports",
        "SELECT kind, COUNT(*), SUM(n) FROM (SELECT b.kind, s.units AS n FROM sales s JOIN buyers b ON b.id = s.buyer
         UNION ALL SELECT i.kind, s.depot FROM sales s JOIN items i ON i.id = s.item) GROUP BY 1",
    ),
    ("few_values", "SELECT s.depot, COUNT(DISTINCT s.channel), COUNT(*) FROM sales s GROUP BY 1"),
    ("few_sets", "SELECT s.depot, s.units, COUNT(DISTINCT s.shop), COUNT(*) FROM sales s GROUP BY 1, 2"),
    (
        "few_buyers",
        "SELECT s.depot, COUNT(DISTINCT s.remark), COUNT(DISTINCT s.shop) FROM sales s
         JOIN buyers b ON b.id = s.buyer WHERE b.level < 2 GROUP BY 1",
    ),
    (
        "few_matches",
        "SELECT s.depot, COUNT(DISTINCT s.remark), COUNT(DISTINCT s.shop) FROM sales s
         WHERE EXISTS (SELECT 1 FROM shops p WHERE p.id = s.shop AND p.level < 2) GROUP BY 1",
    ),
    (
        "few_orphans",
        "SELECT s.depot, COUNT(DISTINCT s.remark), COUNT(DISTINCT s.shop) FROM sales s
         WHERE NOT EXISTS (SELECT 1 FROM buyers b WHERE b.id = s.buyer AND b.level >= 2) GROUP BY 1",
    ),
    (
        "few_digests",
        "SELECT b.id, COUNT(DISTINCT md5(s.channel)), COUNT(*) FROM sales s JOIN buyers b ON b.id = s.buyer
         WHERE b.level < 2 GROUP BY 1",
    ),
    (
        "few_capitals",
        "SELECT COUNT(DISTINCT upper(a.remark)) FROM sales a JOIN sales b ON a.id = b.ticket WHERE b.remark LIKE '%777%'",
    ),
    (
        "few_labels",
        "SELECT c.level, COUNT(DISTINCT upper(c.kind || ' of ' || CAST(c.id AS VARCHAR))), COUNT(*)
         FROM cards c JOIN sales s ON s.buyer = c.id WHERE s.remark LIKE '%777%' GROUP BY 1",
    ),
    ("all_capitals", "SELECT a.depot, MAX(upper(b.remark)) FROM sales a JOIN sales b ON a.id = b.id GROUP BY 1"),
    ("last_remark", "SELECT a.depot, MAX(b.remark) FROM sales a JOIN sales b ON a.ticket = b.ticket GROUP BY 1"),
    (
        "first_label",
        "SELECT c.kind, MIN(s.remark || s.shop) FROM sales s JOIN cards c ON c.id = s.buyer GROUP BY 1",
    ),
    (
        "best_rate",
        "SELECT a.depot, MAX(b.price / (b.units + 1)) FROM sales a JOIN sales b ON a.ticket = b.ticket GROUP BY 1",
    ),
];

/// Each table that sales refer to, and its key among them.
const JOINED: [(&str, &str); 5] =
    [("buyers", "buyer"), ("items", "item"), ("shops", "shop"), ("tickets", "ticket"), ("cards", "buyer")];
const COLUMNS: [&str; 8] = ["s.buyer", "s.item", "s.shop", "s.depot", "s.units", "s.remark", "s.ticket", "s.channel"];
const COMPUTED: [&str; 8] = [
    "upper(s.remark)",
    "lower(s.channel)",
    "substr(s.shop, 6, 2)",
    "s.channel || s.shop",
    "CAST(s.units AS VARCHAR)",
    "s.remark LIKE '%12%'",
    "md5(s.channel)",
    "s.depot",
];
const FILTERS: [&str; 4] = ["s.units < 25", "s.units = 7", "s.remark LIKE '%12%'", "s.id < 1000"];
/// Conditions on a table `@` that hold where it has no match.
const PADDED: [&str; 2] = ["@.id IS NULL", "COALESCE(@.level, 0) < 2"];
/// Conditions on two tables, `@` and `#`.
const ACROSS: [&str; 6] = [
    "@.level <> #.level",
    "@.kind <> #.kind",
    "@.kind = #.kind",
    "@.level < #.level",
    "@.level > 30 OR #.level < 20",
    "@.level + #.level > 90",
];

fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

/// The kinds of generated statements: the start of their names, their number at each size, and the one for a seed.
pub type Family = (&'static str, u64, fn(u64) -> String);
pub const FAMILIES: [Family; 3] =
    [("", 210, |seed| star(seed, COLUMNS)), ("computed_", 60, |seed| star(!seed, COMPUTED)), ("cyclic_", 25, cyclic)];

/// A statement that reads some `columns` of the sales, and joins up to three tables to them.
fn star(seed: u64, columns: [&str; 8]) -> String {
    let rng = &mut Rng::with_seed(seed);
    let (mut from, mut conditions, mut columns) = ("sales s".to_owned(), vec![], columns.map(String::from).to_vec());
    let joins = pick(rng, &[0, 1, 1, 1, 1, 1, 2, 2, 2, 3]);
    for (table, key) in rng.choose_multiple(JOINED, joins) {
        let on = format!("{table}.id = s.{key}");
        let filter = format!("{table}.level < {}", pick(rng, &[2, 50, 90]));
        match pick(rng, &["", "", "", "", "", "LEFT", "LEFT", "FULL", "EXISTS", "NOT EXISTS"]) {
            test if test.ends_with("EXISTS") => {
                conditions.push(format!("{test} (SELECT 1 FROM {table} WHERE {on} AND {filter})"))
            }
            kind => {
                from += &format!(" {kind} JOIN {table} ON {on}");
                conditions.extend((kind.is_empty() && rng.bool()).then_some(filter.clone()));
                if kind == "LEFT" && rng.bool() {
                    from += &format!(" AND {filter}");
                    conditions.extend(rng.bool().then(|| pick(rng, &PADDED).replace('@', table)));
                }
                conditions.extend((kind.is_empty() && rng.u8(..8) == 0).then(|| format!("s.units < {table}.level")));
                columns.extend(["level", "kind", "level", "kind"].map(|column| format!("{table}.{column}")));
            }
        }
    }
    conditions.extend((rng.u8(..3) == 0).then(|| pick(rng, &FILTERS).to_owned()));
    let rows = format!("{from} WHERE {}", conditions.iter().map(String::as_str).pad_using(1, |_| "true").join(" AND "));
    over(rng, &rows, &columns)
}

/// A statement with a condition on two tables that are joined only through the sales, which makes its query cyclic.
fn cyclic(seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let joins = pick(rng, &[2, 2, 3]);
    let (tables, mut from) = (rng.choose_multiple(JOINED, joins), "sales s".to_owned());
    let mut columns = COLUMNS.map(String::from).to_vec();
    for (table, key) in &tables {
        from += &format!(" {} JOIN {table} ON {table}.id = s.{key}", pick(rng, &["", "", "", "LEFT"]));
        columns.extend(["level", "kind", "level", "kind"].map(|column| format!("{table}.{column}")));
    }
    let condition = pick(rng, &ACROSS).replace('@', tables[0].0).replace('#', tables[1].0);
    over(rng, &format!("{from} WHERE {condition}"), &columns)
}

/// Aggregates or distinct values of some `columns` of `rows`.
fn over(rng: &mut Rng, rows: &str, columns: &[String]) -> String {
    let some = |rng: &mut Rng, count| rng.choose_multiple(columns, count).into_iter().unique().cloned().collect_vec();
    let count = pick(rng, &[1, 2, 2, 3]);
    let listed = some(rng, count).iter().enumerate().map(|(n, column)| format!("{column} AS c{n}")).join(", ");
    match rng.u8(..12) {
        0 => return format!("SELECT COUNT(*) FROM (SELECT DISTINCT {listed} FROM {rows} LIMIT 10)"),
        1 => return format!("SELECT COUNT(*) FROM (SELECT DISTINCT {listed} FROM {rows})"),
        2 => return format!("SELECT DISTINCT {listed} FROM {rows}"),
        _ => {}
    }
    let (keys, calls) = (pick(rng, &[0, 0, 1, 1, 2]), pick(rng, &[1, 1, 2, 3]));
    let keys = some(rng, keys);
    let call = |position| {
        let call = pick(
            rng,
            &[
                "COUNT(*)",
                "COUNT(*)",
                "COUNT(DISTINCT $)",
                "COUNT(DISTINCT $)",
                "COUNT(DISTINCT $) FILTER (WHERE ?)",
                "COUNT(DISTINCT CASE WHEN ? THEN $ END)",
                "SUM(s.units)",
                "AVG(s.price)",
                "MAX($)",
            ],
        );
        format!("{} AS a{position}", call.replace('$', &some(rng, 1)[0]).replace('?', pick(rng, &FILTERS)))
    };
    let items = keys.iter().cloned().chain((0..calls).map(call)).join(", ");
    let grouping = if keys.is_empty() { String::new() } else { format!(" GROUP BY {}", keys.join(", ")) };
    format!("SELECT {items} FROM {rows}{grouping}")
}
