// SPDX-License-Identifier: MIT OR GPL-2.0

//! Columns of text.

/// Lines up the rows under their headings. A heading that starts with `>` aligns to the right.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    table_of(&headings, &Vec::from_iter(rows))
}

/// The same, with only as many columns as there are headings.
pub fn table_of<const N: usize>(headings: &[&str], rows: &[[String; N]]) -> String {
    let top = std::array::from_fn(|column| {
        let heading = headings.get(column).copied().unwrap_or_default();
        heading.trim_start_matches('>').to_string()
    });
    let rows: Vec<_> = [&top].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let lengths = rows.iter().map(|row| row[column].chars().count());
        lengths.max().unwrap_or(0)
    });
    let mut text = String::new();
    for row in &rows {
        for ((cell, width), heading) in row.iter().zip(widths).zip(headings) {
            text += &match heading.starts_with('>') {
                true => format!("{cell:>width$}  "),
                false => format!("{cell:width$}  "),
            };
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}
