//! The few elements of SVG that the pictures need.

use itertools::Itertools;

/// A picture of `parts`. An opaque background keeps the text legible on a dark page.
pub fn document((width, height): (f64, f64), title: &str, parts: &[String]) -> String {
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\" font-family=\"sans-serif\" font-size=\"12\" fill=\"#1f2328\">\n\
         <title>{}</title>\n{}\n{}\n</svg>\n",
        escaped(title),
        rectangle(0.0, 0.0, width, height, "#fff"),
        parts.iter().format("\n")
    )
}

/// A filled rectangle.
pub fn rectangle(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!(r#"<rect x="{x:.1}" y="{y}" width="{width:.1}" height="{height}" fill="{colour}"/>"#)
}

/// `words` on the baseline `y`, with their `start`, `middle` or `end` at `x`.
pub fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y}" text-anchor="{anchor}">{}</text>"#, escaped(words))
}

/// The same in bold, from `x` on.
pub fn heading(x: f64, y: f64, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y}" font-weight="bold">{}</text>"#, escaped(words))
}

fn escaped(words: &str) -> String {
    words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace(char::is_control, " ")
}
