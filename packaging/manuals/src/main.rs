// SPDX-License-Identifier: MIT OR GPL-2.0

//! Writes the man pages and shell completions of `rmpctl` and `rmp_server` into a folder.

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use std::{env, fs, path::Path};

fn main() -> Result<()> {
    let folder = env::args_os().nth(1).context("usage: manuals FOLDER")?;
    let folder = Path::new(&folder);
    fs::create_dir_all(folder)?;
    for program in [
        rmpctl::cli::Cli::command(),
        rmp_server::settings::Cli::command(),
    ] {
        let name = program.get_name();
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut program.clone(), name, folder)?;
        }
        let mut program = program.disable_help_subcommand(true);
        program.build();
        write_pages(&program, folder)?;
    }
    Ok(())
}

/// One page for the command, and one for each command under it.
fn write_pages(command: &Command, folder: &Path) -> Result<()> {
    Man::new(command.clone())
        .section("8")
        // An empty date would shift the fields that follow it.
        .date(" ")
        .source(concat!("rmp ", env!("CARGO_PKG_VERSION")))
        .manual("System Manager's Manual")
        .generate_to(folder)?;
    (command.get_subcommands())
        .filter(|command| !command.is_hide_set())
        .try_for_each(|command| write_pages(command, folder))
}
