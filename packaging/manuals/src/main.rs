// SPDX-License-Identifier: MIT OR GPL-2.0

//! Writes the man pages and shell completions of `rmpctl` and `rmp_server` into a folder.

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::{
    roff::{italic, roman, Roff},
    Man,
};
use serde::Deserialize;
use std::{collections::BTreeMap, env, fs, path::Path};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const DEVICE_PAGE: &str = include_str!("../pages/rmp-device.toml.5");
const SERVER_PAGE: &str = include_str!("../pages/rmp-server.toml.5");

/// What the commands' pages say beyond their `--help`.
#[derive(Deserialize)]
struct Appendix {
    /// A path and its meaning, by a short name.
    files: BTreeMap<String, (String, String)>,
    pages: BTreeMap<String, Page>,
}

#[derive(Deserialize)]
struct Page {
    files: Vec<String>,
    /// A purpose and a command.
    examples: Vec<(String, String)>,
}

fn main() -> Result<()> {
    let folder = env::args_os().nth(1).context("usage: manuals FOLDER")?;
    let folder = Path::new(&folder);
    fs::create_dir_all(folder)?;
    let appendix = Appendix::load()?;
    for program in programs() {
        let name = program.get_name();
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut program.clone(), name, folder)?;
        }
        for command in commands(&program) {
            fs::write(
                folder.join(format!("{}.8", page_name(&command))),
                appendix.render(&command)?,
            )?;
        }
    }
    for (name, page) in [("device", DEVICE_PAGE), ("server", SERVER_PAGE)] {
        let file = folder.join(format!("rmp-{name}.toml.5"));
        fs::write(file, page.replace("@VERSION@", VERSION))?;
    }
    Ok(())
}

fn programs() -> [Command; 2] {
    [
        rmpctl::cli::Cli::command(),
        rmp_server::settings::Cli::command(),
    ]
}

/// The command, and each one under it.
fn commands(command: &Command) -> Vec<Command> {
    let mut command = command.clone().disable_help_subcommand(true);
    command.build();
    let shown = command.get_subcommands().filter(|one| !one.is_hide_set());
    let mut all: Vec<_> = shown.flat_map(commands).collect();
    all.push(command);
    all
}

fn page_name(command: &Command) -> &str {
    command.get_display_name().unwrap_or(command.get_name())
}

impl Appendix {
    fn load() -> Result<Self> {
        Ok(toml::from_str(include_str!("../pages/commands.toml"))?)
    }

    fn render(&self, command: &Command) -> Result<Vec<u8>> {
        let name = page_name(command);
        let page = self
            .pages
            .get(name)
            .with_context(|| format!("commands.toml lacks {name}"))?;
        let mut roff = Roff::new();
        roff.control("SH", ["FILES"]);
        for file in &page.files {
            let (path, meaning) = self.files.get(file).context(format!("no file is {file}"))?;
            roff.control("TP", [])
                .text([italic(path)])
                .text([roman(meaning)]);
        }
        roff.control("SH", ["EXAMPLES"]);
        for (purpose, line) in &page.examples {
            roff.control("TP", []).text([roman(format!("{purpose}:"))]);
            roff.control("EX", []).text([roman(line)]).control("EE", []);
        }
        let mut text = Vec::new();
        Man::new(command.clone())
            .section("8")
            // An empty date would shift the fields that follow it.
            .date(" ")
            .source(format!("rmp {VERSION}"))
            .manual("System Manager's Manual")
            .render(&mut text)?;
        text.extend(roff.to_roff().bytes());
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn each_command_has_files_and_examples_that_it_accepts() -> Result<()> {
        let appendix = Appendix::load()?;
        let mut pages = 0;
        for program in programs() {
            for command in commands(&program) {
                appendix.render(&command)?;
                let name = page_name(&command);
                let page = &appendix.pages[name];
                assert!(
                    !page.files.is_empty() && !page.examples.is_empty(),
                    "{name}"
                );
                for (_, line) in &page.examples {
                    assert!(
                        line.split(' ').any(|word| word == command.get_name()),
                        "{line}"
                    );
                    program.clone().try_get_matches_from(line.split(' '))?;
                }
                pages += 1;
            }
        }
        assert_eq!(pages, appendix.pages.len());
        Ok(())
    }

    /// The daemon's flags and its file are one struct. `rmpctl` tests the other page.
    #[test]
    fn the_donors_page_has_exactly_the_settings_of_its_file() {
        let [_, daemon] = programs();
        let flags = daemon.get_arguments().filter_map(|flag| flag.get_long());
        let settings: BTreeSet<_> = flags
            .filter(|it| !["config", "check"].contains(it))
            .collect();
        let page = SERVER_PAGE.replace("\\-", "-");
        let entries = page.split("\n.TP\n.B ").skip(1);
        assert_eq!(
            settings,
            entries.filter_map(|it| it.lines().next()).collect()
        );
    }
}
