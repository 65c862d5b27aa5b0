// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl up --check`.

use crate::{
    config::Config,
    roster::read_list,
    settings::{policy_name, PAGE},
    up,
};
use anyhow::{ensure, Result};
use rmp_config::Size;

pub fn run(names: &[String]) -> Result<()> {
    up::each(names, |name| check(&Config::load(name)?))
}

fn check(config: &Config) -> Result<()> {
    let (key, settings) = (config.key()?, &config.settings);
    let list = config.sources.list.as_deref().map(read_list);
    let list = list.unwrap_or_default();
    ensure!(list.problems.is_empty(), list.problems.join("\n"));
    println!(
        "{}: {}, {}, {}encrypted, key {}",
        config.name,
        Size(settings.pages * PAGE),
        policy_name(settings.policy),
        if settings.encrypt { "" } else { "not " },
        key.name
    );
    for donor in config.sources.donors.iter().chain(&list.names) {
        let scheme = if donor.rdma { "rdma://" } else { "" };
        match donor.is_service() {
            true => println!("  {scheme}{} (SRV)", donor.host),
            false => println!("  {scheme}{donor}"),
        }
    }
    Ok(())
}
