// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl doctor`, which looks for what is wrong and names the fix. It changes nothing.

mod device;
mod donor;
mod live;
mod machine;
mod module;
mod network;
mod tunnel;

use crate::config;
use crate::system::{control::Kernel, device::Device};
use crate::views::{report::SCHEMA, sheet::paint, terminal::wants_colour};
use anyhow::Result;
use ratatui::style::Style;
use rmp_admin::version;
use rmp_config::plain;
use serde::Serialize;
use std::{fmt::Display, process::ExitCode};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Warning,
    Failure,
}

#[derive(Debug, Serialize)]
struct Finding {
    subject: String,
    check: &'static str,
    level: Level,
    message: String,
    fix: Option<String>,
}

#[derive(Default, Serialize)]
struct Findings {
    schema: u32,
    version: &'static str,
    findings: Vec<Finding>,
    /// What is being looked at now.
    #[serde(skip)]
    subject: String,
}

impl Findings {
    fn add(&mut self, level: Level, check: &'static str, message: &str, fix: Option<&str>) {
        self.findings.push(Finding {
            subject: plain(&self.subject),
            check,
            level,
            message: plain(message),
            fix: fix.map(plain),
        });
    }

    fn ok(&mut self, check: &'static str, message: impl Display) {
        self.add(Level::Ok, check, &message.to_string(), None);
    }

    /// Like every error here, a problem is a cause, a semicolon and the next step.
    fn problem(&mut self, level: Level, check: &'static str, problem: impl Display) {
        let text = format!("{problem:#}");
        let (cause, fix) = text.split_once("; ").unwrap_or((&text, "correct that"));
        self.add(level, check, cause, Some(fix));
    }

    fn warn(&mut self, check: &'static str, problem: impl Display) {
        self.problem(Level::Warning, check, problem);
    }

    fn fail(&mut self, check: &'static str, problem: impl Display) {
        self.problem(Level::Failure, check, problem);
    }

    /// The value, or else a failure.
    fn expect<T>(&mut self, check: &'static str, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|error| self.fail(check, error)).ok()
    }

    fn count(&self, level: Level) -> usize {
        self.findings.iter().filter(|f| f.level == level).count()
    }

    fn render(&self, colour: bool) -> String {
        let (mut text, mut subject) = (String::new(), "");
        for finding in &self.findings {
            if finding.subject != subject {
                subject = &finding.subject;
                text += &format!("{subject}\n");
            }
            let (mark, style) = match finding.level {
                Level::Ok => ("ok  ", Style::new().green()),
                Level::Warning => ("WARN", Style::new().yellow().bold()),
                Level::Failure => ("FAIL", Style::new().red().bold()),
            };
            let mark = paint(mark, style, colour);
            text += &format!("  {mark}  {:10}  {}\n", finding.check, finding.message);
            text.extend((finding.fix.iter()).map(|fix| format!("{:20}fix: {fix}\n", "")));
        }
        text + &match [Level::Failure, Level::Warning].map(|level| self.count(level)) {
            [0, 0] => "\nNothing is wrong.\n".into(),
            [failures, warnings] => format!("\nFailures: {failures}. Warnings: {warnings}.\n"),
        }
    }
}

pub fn run(wanted: Option<&str>, json: bool) -> Result<ExitCode> {
    let mut found = Findings {
        schema: SCHEMA,
        version: version::OWN,
        subject: "this machine".into(),
        ..Findings::default()
    };
    found.ok("version", format_args!("rmpctl {}", version::OWN));
    let mut names = found.expect("config", config::names()).unwrap_or_default();
    let is_donor = donor::is_set_up();
    if !is_donor || !names.is_empty() || Kernel::is_loaded() {
        machine::examine(&mut found);
        let has_device = Device::existing().is_ok_and(|all| !all.is_empty());
        network::examine(&mut found, has_device);
    }
    // The module's check has said why, if this fails.
    let mut devices = Device::existing().unwrap_or_default();
    if let Some(wanted) = wanted {
        names.retain(|name| name == wanted);
        devices = match names.is_empty() {
            true => Device::matching(Kernel::open()?, Some(wanted))?,
            false => Device::named(wanted)?.into_iter().collect(),
        };
    }
    names.extend(devices.iter().filter_map(Device::name));
    names.sort();
    names.dedup();
    if names.is_empty() && devices.is_empty() && !is_donor {
        let (client, donor) = (config::path("swap"), donor::config_path());
        let (client, donor) = (client.display(), donor.display());
        let problem = format!("nothing is set up; write {client} to swap, or {donor} to lend");
        found.warn("config", problem);
    }
    for name in &names {
        let live = devices.iter().find(|d| d.name().as_ref() == Some(name));
        device::examine_named(&mut found, name, live);
    }
    for unnamed in devices.iter().filter(|device| device.name().is_none()) {
        device::examine_unnamed(&mut found, unnamed);
    }
    if is_donor && wanted.is_none() {
        donor::examine(&mut found);
    }
    match json {
        true => println!("{}", serde_json::to_string_pretty(&found)?),
        false => print!("{}", found.render(wants_colour())),
    }
    Ok(u8::from(found.count(Level::Failure) > 0).into())
}

#[test]
fn a_problem_names_its_fix_and_stays_text() {
    let mut found = Findings::default();
    found.fail(
        "donor",
        format!("{} is down; start it", crate::fixtures::HOSTILE),
    );
    let text = found.render(false);
    assert!(crate::fixtures::is_harmless(&text), "{text}");
    assert!(text.contains("FAIL  donor") && text.contains(" fix: start it\n"));
}
