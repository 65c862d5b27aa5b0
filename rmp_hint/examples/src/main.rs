// SPDX-License-Identifier: MIT OR GPL-2.0

//! Programs that use `rmp_hint`. Each fails unless its result is right, and prints a line of JSON.

mod nbody;
mod page;
mod scan;
mod threads;
mod tree;
mod trial;

use clap::Parser;

/// Runs an example of rmp_hint
#[derive(Parser)]
#[command(name = "hint-example")]
struct Options {
    #[command(subcommand)]
    example: Example,
    #[command(flatten)]
    setting: trial::Setting,
}

#[derive(clap::Subcommand)]
enum Example {
    /// Visit an array's pages in an order that is known beforehand
    Scan(scan::Options),
    /// Run eight threads through phases of changing sharing
    Threads(threads::Options),
    /// Traverse a binary tree
    Traversal(tree::Options),
    /// Search a binary tree
    Search(tree::Options),
    /// Compute gravity with an oct-tree
    Nbody(tree::Options),
}

fn main() -> anyhow::Result<()> {
    let Options { example, setting } = Options::parse();
    let trial = trial::Trial::new(setting)?;
    match example {
        Example::Scan(options) => scan::run(&trial, &options),
        Example::Threads(options) => threads::run(&trial, &options),
        Example::Traversal(options) => tree::traversal(&trial, &options),
        Example::Search(options) => tree::search(&trial, &options),
        Example::Nbody(options) => nbody::run(&trial, &options),
    }
}
