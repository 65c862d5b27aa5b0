// SPDX-License-Identifier: MIT OR GPL-2.0

//! Small SVG charts.

use crate::{
    manual::number,
    report::{Goal, Ratio, Table},
};

const WIDTH: f64 = 720.0;
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; 7] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000",
];

fn svg(height: f64, body: &str) -> String {
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}

fn label((x, y): (f64, f64), anchor: &str, text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;");
    let y = y + 4.0;
    format!("<text x='{x:.0}' y='{y:.0}' text-anchor='{anchor}'>{text}</text>\n")
}

fn line(points: &[(f64, f64)], colour: &str, width: u8) -> String {
    let points: Vec<_> = (points.iter().map(|(x, y)| format!("{x:.0},{y:.0}"))).collect();
    let points = points.join(" ");
    format!("<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='{width}'/>\n")
}

/// A bar for each ratio that has a goal, with a tick at the goal. A few need no chart.
pub fn goals(ratios: &[Ratio]) -> Option<String> {
    let (left, right, step) = (380.0, WIDTH - 50.0, 20.0);
    let bars = ratios.iter().filter_map(|ratio| match ratio.goal {
        Goal::AtMost(limit) | Goal::AtLeast(limit) => Some((ratio, limit)),
        Goal::None => None,
    });
    let ends = bars.clone().map(|(ratio, limit)| ratio.measured.max(limit));
    let most = ends.fold(0.0, f64::max);
    let x = |value: f64| left + value / most * (right - left);
    let legend = "Blue meets its goal, orange misses it. The black tick is the goal.";
    let (mut body, mut y) = (label((WIDTH / 2.0, 14.0), "middle", legend), step);
    for (ratio, limit) in bars.clone() {
        y += step;
        let colour = COLOURS[usize::from(ratio.is_met() == Some(false))];
        body += &label((left - 8.0, y), "end", &ratio.what);
        body += &line(&[(left, y), (x(ratio.measured), y)], colour, 12);
        body += &line(&[(x(limit), y - 9.0), (x(limit), y + 9.0)], "black", 2);
        body += &label((right + 8.0, y), "start", &format!("{:.2}", ratio.measured));
    }
    (bars.count() > 5).then(|| svg(y + step, &body))
}

/// A line for each column, across the rows, on a logarithmic scale.
pub fn lines(table: &Table) -> String {
    let (left, right, top, bottom) = (70.0, WIDTH - 190.0, 36.0, 260.0);
    let logs = |column| {
        let rows = table.rows.iter().enumerate();
        rows.filter_map(move |(index, row)| {
            Some((index, row.value(column).filter(|&v| v > 0.0)?.log10()))
        })
    };
    let all = (0..table.columns.len()).flat_map(logs).map(|(_, log)| log);
    let least = all.clone().reduce(f64::min).unwrap_or_default().floor();
    let most = all.fold(least + 1.0, f64::max).ceil();
    let x = |row: usize| left + row as f64 / (table.rows.len().max(2) - 1) as f64 * (right - left);
    let y = |log: f64| bottom - (log - least) / (most - least) * (bottom - top);

    let mut body = label((WIDTH / 2.0, 14.0), "middle", &table.title);
    for log in (least as i32..=most as i32).map(f64::from) {
        body += &line(&[(left, y(log)), (right, y(log))], "#dddddd", 1);
        body += &label((left - 8.0, y(log)), "end", &number(10f64.powf(log)));
    }
    for (index, row) in table.rows.iter().enumerate() {
        body += &label((x(index), bottom + 16.0), "middle", &row.name);
    }
    for ((column, name), colour) in table.columns.iter().enumerate().zip(COLOURS.iter().cycle()) {
        let points: Vec<_> = logs(column).map(|(row, log)| (x(row), y(log))).collect();
        let key = top + 18.0 * column as f64;
        body += &line(&points, colour, 2);
        body += &line(&[(right + 20.0, key), (right + 40.0, key)], colour, 3);
        body += &label((right + 46.0, key), "start", name);
    }
    svg(bottom + 32.0, &body)
}
