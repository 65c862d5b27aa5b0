// SPDX-License-Identifier: MIT OR GPL-2.0

//! Keeps the figures, and makes the generated parts of docs/performance.md and the README from them.

use crate::{
    chart,
    report::{Goal, Ratio, Record, Report, Table},
};
use anyhow::{bail, Context, Result};
use rmp_qemu::project;
use std::{collections::BTreeMap, fs, io::ErrorKind, ops::Range};

const FIGURES: &str = "docs/performance.json";
const PAGE: &str = "docs/performance.md";
const README: &str = "README.md";
const END: &str = "<!-- end -->";
/// The ratios at the top of the page: a section, a ratio's name there, and what it means.
#[rustfmt::skip]
const HEADLINES: [(&str, &str, &str); 14] = [
    ("swap", "rmp-parity-crypt / raid5-crypt, geometric mean", "Swapping under encrypted `parity`, against dm-crypt on RAID5"),
    ("swap", "rmp-parity-crypt / raid5-crypt, dirty passes", "The same, changing every page that is visited"),
    ("requests", "rmp-parity-crypt / raid5-crypt, read-1", "The same pair, for a 4 KiB read"),
    ("requests", "rmp-parity-crypt / raid5-crypt, write-128k", "The same pair, for a 128 KiB write"),
    ("swap", "rmp-parity-crypt / raid5, geometric mean", "Swapping under encrypted `parity`, against plain RAID5"),
    ("requests", "rmp-none / nvme-tcp, read-1", "A 4 KiB read from one unprotected donor, against nvme-tcp"),
    ("requests", "rmp-none / nvme-tcp, read-32", "The same at depth 32"),
    ("requests", "rmp-rdma / nvme-rdma, read-1", "A 4 KiB read over RDMA, against nvme-rdma"),
    ("requests", "rmp-parity / raid5, write-1", "A 4 KiB write under `parity`, against RAID5"),
    ("swap", "rmp-mirror / raid1, geometric mean", "Swapping under `mirror`, against RAID1"),
    ("swap", "rmp-parity / raid5, geometric mean", "Swapping under `parity`, against RAID5"),
    ("swap", "rmp-encrypted / rmp-none, geometric mean", "Swapping with `--encrypt`, against without"),
    ("delay", "rmp-none / nvme-tcp, in-order", "Swapping in, in order, across 200 µs, against nvme-tcp"),
    ("delay", "rmp-none / nvme-tcp, random", "The same at random"),
];
/// How many of those the README shows.
const IN_README: usize = 8;

fn load() -> Result<BTreeMap<String, Record>> {
    match fs::read(project().join(FIGURES)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(BTreeMap::new()),
        json => serde_json::from_slice(&json?).with_context(|| format!("{FIGURES} is damaged")),
    }
}

pub fn save(section: &str, record: Record) -> Result<()> {
    let is_measured = |name| record.report.ratios.iter().any(|ratio| ratio.what == name);
    let lost = (HEADLINES.into_iter()).find(|&(of, name, _)| of == section && !is_measured(name));
    let mut records = load()?;
    records.insert(section.to_owned(), record);
    let json = serde_json::to_string_pretty(&records)? + "\n";
    fs::write(project().join(FIGURES), json)?;
    render()?;
    match lost {
        Some((_, name, _)) => bail!("it is saved, but lacks the headline {name:?}"),
        None => Ok(()),
    }
}

pub fn render() -> Result<()> {
    let mut page = fs::read_to_string(project().join(PAGE))?;
    let records = load()?;
    let mut readme = fs::read_to_string(project().join(README))?;
    let figures = format!("\n\n{}", headlines(&records, IN_README));
    readme.replace_range(place_of("headlines", &readme)?, &figures);
    fs::write(project().join(README), readme)?;
    let top = place_of("summary", &page)?;
    page.replace_range(top, &format!("\n\n{}\n\n", summary(&records)));
    for (section, record) in records {
        let place = place_of(&section, &page)?;
        let text = tables(&record.report) + &charts(&section, &record.report)? + &origin(&record);
        page.replace_range(place, &format!("\n\n{text}\n\n"));
    }
    Ok(fs::write(project().join(PAGE), page)?)
}

/// A table of those among the first so many headlines that have been measured.
fn headlines(records: &BTreeMap<String, Record>, count: usize) -> String {
    let headline = |(section, name, meaning): (&str, &str, &str)| {
        let all = &records.get(section)?.report.ratios;
        let ratio = all.iter().find(|ratio| ratio.what == name)?;
        Some(Ratio {
            what: meaning.into(),
            ..*ratio
        })
    };
    ratios(&Vec::from_iter(
        HEADLINES.into_iter().take(count).filter_map(headline),
    ))
}

/// The headlines, and where goals are missed.
fn summary(records: &BTreeMap<String, Record>) -> String {
    let (mut met, mut missed) = (0, Vec::new());
    for (section, record) in records {
        let verdicts = || record.report.ratios.iter().filter_map(Ratio::is_met);
        met += verdicts().filter(|&is_met| is_met).count();
        match verdicts().filter(|&is_met| !is_met).count() {
            0 => {}
            count => missed.push(format!("{count} in `{section}`")),
        }
    }
    let missed = if missed.is_empty() {
        "none".into()
    } else {
        missed.join(", ")
    };
    headlines(records, HEADLINES.len())
        + &format!("Goals met on this page: {met}. Missed: {missed}.")
}

fn place_of(section: &str, page: &str) -> Result<Range<usize>> {
    let marker = format!("<!-- bench {section} -->");
    let find = || {
        let start = page.find(&marker)? + marker.len();
        let end = start + page[start..].find("<!--")?;
        page[end..].starts_with(END).then_some(start..end)
    };
    find().with_context(|| format!("the page lacks {marker} with {END} after it"))
}

fn origin(record: &Record) -> String {
    let (date, cpu, kernel) = (&record.date, &record.cpu, &record.kernel);
    match record.report.guests.join("; ").as_str() {
        "" => format!("Measured {date} on {cpu}, at native speed, under Linux {kernel}."),
        guests => format!("Measured {date} on {cpu}. Guests: Linux {kernel}, {guests}."),
    }
}

/// Writes a section's charts, and returns the links to them.
fn charts(section: &str, report: &Report) -> Result<String> {
    let mut charts = Vec::new();
    for table in report.tables.iter().filter(|table| table.chart) {
        charts.push((&*table.title, chart::lines(table)?));
    }
    charts.extend(chart::goals(&report.ratios)?.map(|svg| ("The ratios and their goals", svg)));
    let mut links = String::new();
    for ((title, svg), number) in charts.into_iter().zip(1..) {
        let file = format!("charts/{section}-{number}.svg");
        fs::create_dir_all(project().join("docs/charts"))?;
        fs::write(project().join("docs").join(&file), svg)?;
        links += &format!("![{title}]({file})\n\n");
    }
    Ok(links)
}

/// A report in Markdown, laid out so that it reads in a terminal too.
pub fn tables(report: &Report) -> String {
    let filled = report.tables.iter().filter(|table| !table.rows.is_empty());
    filled.map(figures).collect::<String>() + &ratios(&report.ratios)
}

fn figures(table: &Table) -> String {
    let mut lines = vec![[vec![String::new()], table.columns.clone()].concat()];
    for row in &table.rows {
        let cell = |column| row.value(column).map_or(String::new(), number);
        let cells = (0..table.columns.len()).map(cell);
        lines.push([row.name.clone()].into_iter().chain(cells).collect());
    }
    format!("{}:\n\n{}", table.title, grid(&lines))
}

fn ratios(ratios: &[Ratio]) -> String {
    if ratios.is_empty() {
        return String::new();
    }
    let mut lines = vec![["Ratio", "Measured", "Goal", ""].map(String::from).into()];
    for ratio in ratios {
        let goal = match ratio.goal {
            Goal::AtMost(limit) => format!("at most {limit}"),
            Goal::AtLeast(limit) => format!("at least {limit}"),
            Goal::None => String::new(),
        };
        let verdict = |is_met| if is_met { "met" } else { "**missed**" };
        let verdict = ratio.is_met().map_or("", verdict).to_owned();
        let measured = format!("{:.2}", ratio.measured);
        lines.push(vec![ratio.what.clone(), measured, goal, verdict]);
    }
    grid(&lines)
}

/// About three significant digits.
pub fn number(value: f64) -> String {
    match value {
        _ if value >= 100.0 || value.fract() == 0.0 => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

fn grid(lines: &[Vec<String>]) -> String {
    let width = |column: usize| {
        let cells = lines.iter().map(|line| line[column].chars().count());
        cells.fold(3, usize::max)
    };
    let mut text = String::new();
    for (index, line) in lines.iter().enumerate() {
        text += &format!("| {:1$} |", line[0], width(0));
        for (column, cell) in line.iter().enumerate().skip(1) {
            text += &format!(" {cell:>0$} |", width(column));
        }
        if index == 0 {
            text += &format!("\n|-{}-|", "-".repeat(width(0)));
            text.extend((1..line.len()).map(|column| format!("-{}:|", "-".repeat(width(column)))));
        }
        text.push('\n');
    }
    text + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sections::SECTIONS;

    #[test]
    fn the_page_has_a_place_for_each_section_and_shows_the_saved_figures() -> Result<()> {
        let (page, records) = (fs::read_to_string(project().join(PAGE))?, load()?);
        let top = page[place_of("summary", &page)?].trim();
        assert_eq!(top, summary(&records), "run `make bench ONLY=--render`");
        let readme = fs::read_to_string(project().join(README))?;
        let shown = readme[place_of("headlines", &readme)?].trim_start();
        assert_eq!(
            shown,
            headlines(&records, IN_README),
            "run `make bench ONLY=--render`"
        );
        for section in SECTIONS {
            let shown = &page[place_of(section.name, &page)?];
            if let Some(record) = records.get(section.name) {
                let is_current = shown.contains(&tables(&record.report));
                assert!(is_current, "run `make bench ONLY=--render`");
            }
        }
        Ok(())
    }

    #[test]
    fn a_place_without_an_end_does_not_swallow_the_next() {
        let page = "<!-- bench a -->prose<!-- bench b -->old<!-- end -->";
        assert!(place_of("a", page).is_err());
        assert_eq!(&page[place_of("b", page).unwrap()], "old");
    }
}
