// SPDX-License-Identifier: MIT OR GPL-2.0

//! Text and tables, one below another, for a screen or a pipe.

use ratatui::{
    buffer::CellWidth,
    prelude::*,
    widgets::{Paragraph, Row, Table, Wrap},
};

const GAP: u16 = 2;

#[derive(Default)]
pub struct Sheet(Buffer);

/// The width of each column. There are only as many as headings.
fn widths<const N: usize>(headings: &str, rows: &[(Style, [String; N])]) -> Vec<u16> {
    let width = |(column, heading): (usize, &str)| {
        let cells = rows.iter().map(|(_, row)| row[column].cell_width());
        cells.fold(heading.trim_start_matches('>').cell_width(), u16::max)
    };
    headings.split('|').enumerate().map(width).collect()
}

pub fn table_width<const N: usize>(headings: &str, rows: &[(Style, [String; N])]) -> u16 {
    widths(headings, rows)
        .iter()
        .map(|it| it + GAP)
        .sum::<u16>()
        - GAP
}

impl Sheet {
    pub fn cells(&self) -> &Buffer {
        &self.0
    }

    fn add(&mut self, widget: impl Widget, width: u16, height: usize) {
        let height = height.try_into().unwrap_or(u16::MAX);
        let mut part = Buffer::empty(Rect::new(0, self.0.area.height, width.max(1), height));
        widget.render(part.area, &mut part);
        self.0.merge(&part);
    }

    pub fn line<'a>(&mut self, line: impl Into<Line<'a>>) {
        let line = line.into();
        self.add(&line, line.width().try_into().unwrap_or(u16::MAX), 1);
    }

    pub fn wrapped<'a>(&mut self, line: impl Into<Line<'a>>, width: u16) {
        let paragraph = Paragraph::new(line.into()).wrap(Wrap { trim: true });
        self.add(&paragraph, width, paragraph.line_count(width));
    }

    /// Adds an empty line, and then a line for each name that has a value.
    pub fn facts<const N: usize>(&mut self, name_width: usize, facts: [(&str, Option<String>); N]) {
        self.line("");
        for (name, value) in facts {
            if let Some(value) = value {
                self.line(format!("{name:name_width$} {value}"));
            }
        }
    }

    /// Adds an empty line and a table. Bars divide the headings, and a `>` aligns a column right.
    pub fn table<const N: usize>(&mut self, headings: &str, rows: &[(Style, [String; N])]) {
        let cell = |text: &str, heading: &str| match heading.starts_with('>') {
            true => Line::from(text.to_owned()).right_aligned(),
            false => Line::from(text.to_owned()),
        };
        let top = headings
            .split('|')
            .map(|it| cell(it.trim_start_matches('>'), it));
        let body = rows.iter().map(|(style, row)| {
            Row::new(
                row.iter()
                    .zip(headings.split('|'))
                    .map(|(text, it)| cell(text, it)),
            )
            .style(*style)
        });
        let table = Table::new(body, widths(headings, rows)).column_spacing(GAP);
        let table = table.header(Row::new(top).bold().top_margin(1));
        self.add(table, table_width(headings, rows), rows.len() + 2);
    }

    pub fn to_text(&self, colour: bool) -> String {
        let mut text = String::new();
        for row in self.0.content.chunks(self.0.area.width.max(1).into()) {
            let end = row.iter().rposition(|cell| cell.symbol() != " ");
            let cells = &row[..end.map_or(0, |last| last + 1)];
            // A wide character covers the cell after it.
            let is_covered = |at: usize| at > 0 && cells[at - 1].symbol().cell_width() > 1;
            let shown = Vec::from_iter(
                (0..cells.len())
                    .filter(|&at| !is_covered(at))
                    .map(|at| &cells[at]),
            );
            for run in shown.chunk_by(|one, next| one.style() == next.style()) {
                let words = String::from_iter(run.iter().map(|cell| cell.symbol()));
                text += &paint(&words, run[0].style(), colour);
            }
            text.push('\n');
        }
        text
    }
}

/// Text with the escape codes for a style, as far as rmpctl uses styles.
pub fn paint(text: &str, style: Style, colour: bool) -> String {
    let bold = style.add_modifier.contains(Modifier::BOLD).then_some("1");
    let shade = match style.fg {
        Some(Color::Red) => Some("31"),
        Some(Color::Green) => Some("32"),
        Some(Color::Yellow) => Some("33"),
        _ => None,
    };
    let codes = Vec::from_iter(bold.into_iter().chain(shade)).join(";");
    match colour && !codes.is_empty() {
        true => format!("\x1b[{codes}m{text}\x1b[0m"),
        false => text.into(),
    }
}

#[test]
fn columns_line_up_under_wide_characters_and_colour_is_optional() {
    let row = |style, cells: [&str; 2]| (style, cells.map(String::from));
    let rows = [
        row(Style::new().red(), ["東京", "1"]),
        row(Style::new(), ["a", "234"]),
    ];
    let mut sheet = Sheet::default();
    sheet.line("ok");
    sheet.table("A|>B", &rows);
    assert_eq!(
        sheet.to_text(false),
        "ok\n\nA       B\n東京    1\na     234\n"
    );
    assert!(sheet
        .to_text(true)
        .contains("\n\x1b[31m東京    1\x1b[0m\na "));
}
