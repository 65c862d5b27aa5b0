// SPDX-License-Identifier: MIT OR GPL-2.0

//! Small SVG charts.

use crate::{
    manual::number,
    report::{Goal, Ratio, Table},
};
use anyhow::Result;
use plotters::{coord::Shift, prelude::*};

const WIDTH: u32 = 720;
const FONT: (&str, u32) = ("sans-serif", 15);
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x56, 0xb4, 0xe9),
    BLACK,
    RGBColor(0x99, 0x99, 0x99),
    RGBColor(0xf0, 0xe4, 0x42),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

fn svg(height: u32, title: &str, draw: impl Fn(Area) -> Result<()>) -> Result<String> {
    let mut text = String::new();
    let area = SVGBackend::with_string(&mut text, (WIDTH, height)).into_drawing_area();
    area.fill(&WHITE)?;
    draw(area.margin(6, 6, 6, 6).titled(title, FONT)?)?;
    area.present()?;
    drop(area);
    Ok(text)
}

/// A bar for each ratio that has a goal, with a tick at the goal. A few need no chart.
pub fn goals(ratios: &[Ratio]) -> Result<Option<String>> {
    let bars = ratios.iter().rev().filter_map(|ratio| match ratio.goal {
        Goal::AtMost(limit) | Goal::AtLeast(limit) => Some((ratio, limit)),
        Goal::None => None,
    });
    let bars: Vec<_> = bars.collect();
    if bars.len() <= 5 {
        return Ok(None);
    }
    let ends = bars.iter().map(|(ratio, limit)| ratio.measured.max(*limit));
    let most = ends.fold(0.0, f64::max);
    let title = "Blue meets its goal, orange misses it. The black tick is the goal.";
    let draw = |area: Area| {
        let mut chart = ChartBuilder::on(&area)
            .margin(14)
            .y_label_area_size(360)
            .build_cartesian_2d(0.0..most * 1.15, 0..bars.len() - 1)?;
        (chart.configure_mesh().disable_mesh())
            .axis_style(TRANSPARENT)
            .label_style(FONT)
            .y_labels(bars.len())
            .y_label_formatter(&|&row| bars[row].0.what.clone())
            .draw()?;
        for (row, &(ratio, limit)) in bars.iter().enumerate() {
            let colour = COLOURS[usize::from(ratio.is_met() == Some(false))];
            let bar =
                PathElement::new([(0.0, row), (ratio.measured, row)], colour.stroke_width(12));
            let tick = PathElement::new([(0, -9), (0, 9)], BLACK.stroke_width(2));
            let value = Text::new(format!("{:.2}", ratio.measured), (8, -5), FONT);
            chart.draw_series([bar])?;
            chart.draw_series([EmptyElement::at((limit, row)) + tick])?;
            chart.draw_series([EmptyElement::at((most, row)) + value])?;
        }
        Ok(())
    };
    svg(40 + 20 * bars.len() as u32, title, draw).map(Some)
}

/// A line for each column, across the rows, on a logarithmic scale.
pub fn lines(table: &Table) -> Result<String> {
    let points = |column| {
        let rows = table.rows.iter().enumerate();
        rows.filter_map(move |(index, row)| Some((index, row.value(column).filter(|&v| v > 0.0)?)))
    };
    let logs = (0..table.columns.len())
        .flat_map(points)
        .map(|(_, value)| value.log10());
    let least = logs.clone().reduce(f64::min).unwrap_or_default().floor();
    let most = logs.fold(least + 1.0, f64::max).ceil();
    svg(300, &table.title, |area| {
        // A chart would keep a legend of its own on top of its lines.
        let (area, legend) = area.split_horizontally(WIDTH - 180);
        let values = (10f64.powf(least)..10f64.powf(most)).log_scale();
        let mut chart = ChartBuilder::on(&area)
            .margin_top(14)
            .margin_right(24)
            .x_label_area_size(24)
            .y_label_area_size(64)
            .build_cartesian_2d(0..table.rows.len().max(2) - 1, values)?;
        let name = |row: &usize| {
            table
                .rows
                .get(*row)
                .map_or(String::new(), |it| it.name.clone())
        };
        (chart.configure_mesh().disable_x_mesh())
            .light_line_style(TRANSPARENT)
            .label_style(FONT)
            .x_labels(table.rows.len())
            .x_label_formatter(&name)
            .y_label_formatter(&|&value| number(value))
            .draw()?;
        for ((column, name), colour) in table.columns.iter().enumerate().zip(COLOURS.iter().cycle())
        {
            let y = 20 + 18 * column as i32;
            chart.draw_series(LineSeries::new(points(column), colour.stroke_width(2)))?;
            legend.draw(&PathElement::new([(0, y), (20, y)], colour.stroke_width(3)))?;
            legend.draw(&Text::new(name.as_str(), (26, y - 5), FONT))?;
        }
        Ok(())
    })
}
