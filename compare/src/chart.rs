//! An SVG chart with two bars for each query, on a logarithmic axis of time.

use itertools::Itertools;

use crate::Comparison;
use crate::svg::{document, heading, rectangle, text};

const WIDTH: f64 = 760.0;
/// The edges of the area that holds the bars.
const LEFT: f64 = 240.0;
const RIGHT: f64 = 670.0;
const TOP: f64 = 40.0;
const MARGIN: f64 = 12.0;
const ROW: f64 = 26.0;
const BAR: f64 = 9.0;

const OURS: &str = "#0969da";
const NAIVE: &str = "#8c959f";
const CUT_OFF: &str = "#d0d7de";
const GRID: &str = "#e6eaef";

/// Whole powers of ten of a second.
struct Axis {
    low: i32,
    high: i32,
}

impl Axis {
    /// Starts far enough below the shortest time for its bar to be seen.
    fn covering(seconds: impl Iterator<Item = f64>) -> Self {
        let (shortest, longest) = seconds.minmax().into_option().unwrap_or((1.0, 1.0));
        Self { low: (shortest / 1.5).log10().floor() as i32, high: longest.log10().ceil() as i32 }
    }

    fn x(&self, seconds: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * (seconds.log10() - f64::from(self.low)) / f64::from(self.high - self.low)
    }

    fn draw(&self, bottom: f64) -> impl Iterator<Item = String> {
        (self.low..=self.high).flat_map(move |power| {
            let x = self.x(10f64.powi(power));
            let label = match power {
                ..0 => format!("{} ms", 10f64.powi(power + 3)),
                _ => format!("{} s", 10f64.powi(power)),
            };
            [rectangle(x - 0.5, TOP, 1.0, bottom - TOP, GRID), text(x, bottom + 16.0, "middle", &label)]
        })
    }
}

/// The comparisons as SVG, each with its kind, which may be empty. Those of one kind must be adjacent.
pub fn chart(rows: &[(&str, &Comparison)]) -> String {
    let axis = Axis::covering(rows.iter().flat_map(|(_, row)| [row.sharpcq.seconds, row.naive.seconds]));
    let bottom = TOP + ROW * rows.len() as f64;
    let height = bottom + 28.0;
    let mut parts = axis.draw(bottom).collect_vec();
    for (offset, colour, label) in
        [(0.0, OURS, "sharpcq"), (90.0, NAIVE, "naive plan"), (195.0, CUT_OFF, "naive plan, cut off")]
    {
        parts.extend([
            rectangle(LEFT + offset, 16.0, 14.0, BAR, colour),
            text(LEFT + offset + 19.0, 25.0, "start", label),
        ]);
    }
    parts.push(text(WIDTH - MARGIN, 25.0, "end", "speed-up"));

    for (index, (kind, row)) in rows.iter().enumerate() {
        let top = TOP + ROW * index as f64;
        let (middle, baseline) = (top + ROW / 2.0, top + ROW / 2.0 + 4.0);
        if index == 0 || rows[index - 1].0 != *kind {
            parts.push(rectangle(MARGIN, top, WIDTH - 2.0 * MARGIN, 1.0, GRID));
            parts.push(heading(MARGIN, baseline, kind));
        }
        let (naive, at_least) = if row.naive.cut_off.is_some() { (CUT_OFF, "> ") } else { (NAIVE, "") };
        let decimals = usize::from(row.speedup < 10.0);
        parts.extend([
            text(LEFT - 8.0, baseline, "end", &row.name),
            rectangle(LEFT, middle - BAR, axis.x(row.sharpcq.seconds) - LEFT, BAR, OURS),
            rectangle(LEFT, middle, axis.x(row.naive.seconds) - LEFT, BAR, naive),
            text(WIDTH - MARGIN, baseline, "end", &format!("{at_least}{:.decimals$}×", row.speedup)),
        ]);
    }
    document((WIDTH, height), "Time of each query with sharpcq and with the naive plan, on a logarithmic scale", &parts)
}
