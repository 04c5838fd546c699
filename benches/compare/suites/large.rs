//! At 100 million rows, is the scan most of the time, and does ten times the input take about ten times as long?

use datafusion::error::Result;
use datafusion::execution::memory_pool::human_readable_size;
use datafusion::prelude::SessionConfig;
use itertools::Itertools;
use serde::Serialize;
use sharpcq_compare::time;

use crate::data::{draw, file_of};
use crate::measure::{Figures, Session, by_turns};
use crate::options::Options;
use crate::progress;
use crate::report::Report;

const ROWS: f64 = 1e8;
const RUNS: usize = 5;
/// The stops would fit a dictionary at one size and not at the other, and the two would then not be stored alike.
const ALIKE: &str = "OPTIONS ('format.dictionary_enabled::stop' 'false')";

/// A name, a query, and for each table that it reads, aggregates that take no more than a scan of the same columns.
const CASES: [(&str, &str, &[&str]); 6] = [
    (
        "trips_by_city",
        "SELECT r.city, COUNT(DISTINCT r.id), COUNT(DISTINCT t.id), COUNT(DISTINCT c.id) FROM riders r
         LEFT JOIN trips t ON t.rider = r.id LEFT JOIN claims c ON c.rider = r.id GROUP BY 1",
        &["SUM(id), SUM(rider) FROM trips", "SUM(id), SUM(rider) FROM claims", "SUM(id), COUNT(city = '') FROM riders"],
    ),
    (
        "fares_by_desk",
        "SELECT c.desk, COUNT(*), SUM(t.fare), MAX(t.fare) FROM claims c JOIN trips t USING (rider) GROUP BY 1",
        &["SUM(rider), SUM(fare) FROM trips", "SUM(rider), SUM(desk) FROM claims"],
    ),
    (
        "changes_at_a_stop",
        "SELECT COUNT(*) FROM trips a JOIN trips b USING (stop) WHERE a.mode = 'bus' AND b.mode = 'ferry'",
        &["SUM(stop), COUNT(NULLIF(mode = 'bus', false)) FROM trips"],
    ),
    (
        "riders_by_zone",
        "SELECT s.zone, COUNT(DISTINCT t.rider) FROM trips t JOIN stops s ON s.id = t.stop GROUP BY 1",
        &["SUM(rider), SUM(stop) FROM trips", "SUM(id), SUM(zone) FROM stops"],
    ),
    (
        "cards_of_one_phone",
        "SELECT COUNT(DISTINCT (a.card, b.card)) FROM taps a JOIN taps b USING (phone)",
        &["SUM(octet_length(card)), SUM(octet_length(phone)) FROM taps"],
    ),
    (
        "friends_of_friends",
        "SELECT COUNT(DISTINCT (a.rider, b.friend)) FROM friends a JOIN friends b ON b.rider = a.friend",
        &["SUM(rider), SUM(friend) FROM friends"],
    ),
];

/// A transport network with this many trips.
fn tables(trips: usize) -> [(&'static str, String); 6] {
    let (riders, stops) = (trips / 25, trips / 200);
    // Low draws are likelier, and lie all over the range.
    let skewed = |salt, end| format!("({0} * {1} / {end} * 104729 % {end})", draw(salt, end), draw(salt + 77, end));
    let mode = format!("CASE {} WHEN 0 THEN 'ferry' WHEN 1 THEN 'tram' ELSE 'bus' END", draw(5, 12));
    let fare = format!("CAST({} / 100.0 AS DECIMAL(8, 2))", draw(7, 5000));
    let token = |salt, end| format!("md5(CAST({} AS VARCHAR))", skewed(salt, end));
    let rider = skewed(1, riders);
    [
        (
            "trips",
            format!("value AS id, {rider} AS rider, {} AS stop, {mode} AS mode, {fare} AS fare", skewed(3003, stops)),
            trips,
        ),
        ("riders", format!("value AS id, 'city ' || {} AS city", draw(9, 80)), riders),
        ("stops", format!("value AS id, {} AS zone", draw(11, 250)), stops),
        ("claims", format!("value AS id, {} AS rider, {} AS desk", skewed(9001, riders), draw(13, 500)), trips / 20),
        ("taps", format!("{} AS card, {} AS phone", token(15_013, riders), token(21_001, 2 * riders)), trips / 5),
        ("friends", format!("{rider} AS rider, {} AS friend", skewed(33_013, riders)), trips / 4),
    ]
    .map(|(name, columns, rows)| (name, format!("SELECT {columns} FROM range({rows})")))
}

#[derive(Serialize)]
struct Row {
    name: &'static str,
    at_a_tenth: Figures,
    at_full_size: Figures,
    scan_seconds: f64,
    scan_seconds_at_a_tenth: f64,
}

pub async fn run(options: &Options) -> Result<Option<Report>> {
    let cases = CASES.into_iter().filter(|case| options.selects(case.0)).collect_vec();
    if cases.is_empty() {
        return Ok(None);
    }
    let session = || Session::empty(SessionConfig::new()).map(Session::with_extension);
    let sessions = [session()?, session()?];
    let full = options.scale(options.scale(ROWS)) as usize;
    for (session, trips) in sessions.iter().zip([full / 10, full]) {
        for (name, rows) in tables(trips) {
            progress::note(&format!("Generating {name}"));
            let path =
                file_of(&session.ctx, &format!("network-{trips}"), &format!("{name}.parquet"), &rows, ALIKE).await?;
            session.ctx.register_parquet(name, path, Default::default()).await?;
        }
    }

    let mut rows = vec![];
    for (index, &(name, sql, scans)) in cases.iter().enumerate() {
        progress::item(index, cases.len(), name);
        let [(at_a_tenth, _), (at_full_size, _)] = by_turns(&sessions, sql, options.runs(RUNS)).await?;
        let (mut scan_seconds_at_a_tenth, mut scan_seconds) = (0.0, 0.0);
        for scan in scans {
            let [(tenth, _), (full, _)] = by_turns(&sessions, &format!("SELECT {scan}"), options.runs(RUNS)).await?;
            scan_seconds_at_a_tenth += tenth.seconds;
            scan_seconds += full.seconds;
        }
        rows.push(Row { name, at_a_tenth, at_full_size, scan_seconds, scan_seconds_at_a_tenth });
    }
    let report = Report::new(
        &rows,
        &[
            ("query", |row| row.name.into()),
            ("time", |row| time(row.at_full_size.seconds)),
            ("bare scan", |row| time(row.scan_seconds)),
            ("memory", |row| human_readable_size(row.at_full_size.peak_bytes)),
            ("time at a tenth", |row| time(row.at_a_tenth.seconds)),
            ("growth", |row| format!("{:.1}", row.at_full_size.seconds / row.at_a_tenth.seconds)),
            ("growth of the scan", |row| format!("{:.1}", row.scan_seconds / row.scan_seconds_at_a_tenth)),
        ],
    );
    report.map(Some)
}
