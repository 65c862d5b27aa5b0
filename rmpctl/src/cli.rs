// SPDX-License-Identifier: MIT OR GPL-2.0

//! The command line. Man pages and completions are made from it.

use crate::settings::Choices;
use clap::{Args, Parser, Subcommand};
use rmp_config::{Address, Interval, Size};
use std::path::PathBuf;

/// Swap to the idle memory of other machines, and survive the loss of one
#[derive(Parser)]
#[command(name = "rmpctl", version)]
pub struct Cli {
    /// Which device, as /dev/rmp0, rmp0, 0 or its name [default: the only one]
    #[arg(short, long, global = true, display_order = 100)]
    pub(crate) device: Option<String>,
    #[command(subcommand)]
    pub(crate) command: Option<Command>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show a device's health, its donors, and what to do (the default)
    Status(Status),
    /// Show rates, latencies, repair and each donor's fill, live; q quits
    Top(Top),
    /// Print how things stand, and then each change as it happens
    Events {
        /// Print one JSON object on each line
        #[arg(long)]
        json: bool,
    },
    /// Print the devices' figures for Prometheus
    Metrics {
        /// Replace this file in one step instead, for the node exporter's textfile collector
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Check this machine, its files, keys and donors, and name the fix for each problem
    Doctor {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Make swap devices from their files in /etc/rmp/devices, and swap to them
    Up(Up),
    /// Stop swapping to the devices that `up` made, and destroy them
    Down(DeviceName),
    /// Bring live devices in line with their files
    Apply(Apply),
    /// Add a device's donors as they appear, and follow its lists and DNS (`up` starts this)
    Watch {
        /// The NAME of /etc/rmp/devices/NAME.toml
        name: String,
    },
    /// Keep what restores the network out of swap (systemd starts this with any device)
    Guard,
    /// Print the name of a device that `up` made
    Name {
        /// Such as /dev/rmp0
        #[arg(value_name = "DEVICE")]
        path: String,
    },
    /// Make a key for clients and donors to share
    Keygen(Keygen),
    /// Rewrite files that only an earlier release reads, and keep the originals
    Convert {
        /// Settings, keys or a list of donors; the files that settings name are converted too
        /// [default: /etc/rmp/server.toml and /etc/rmp/devices/*.toml]
        #[arg(value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Create a device, and print its path
    Create(Create),
    /// Connect to donors, or follow one to its new address; returns once they are usable
    AddServer {
        /// HOST[:PORT], tcp://HOST[:PORT] or rdma://HOST[:PORT]
        #[arg(required = true, value_name = "DONOR")]
        servers: Vec<Address>,
    },
    /// Move a donor's pages away, and disconnect from it
    RemoveServer(RemoveServer),
    /// Wait until every page is protected again
    Wait {
        /// Fail after this long; 0 waits for ever
        #[arg(long, default_value = "60s", value_name = "TIME")]
        timeout: Interval,
    },
    /// Check every stored page and its redundancy, and repair what is wrong
    Scrub {
        /// Start the scrub, and return at once
        #[arg(long)]
        no_wait: bool,
    },
    /// Change the key that a device shows its donors, while it swaps
    SetKey(KeyChoice),
    /// Destroy a device that is not in use, and give its memory back
    Destroy,
    /// Watch or control the daemon on this machine
    Donor {
        /// Which daemon, by the address that it listens on [default: the only one]
        #[arg(long, global = true, value_name = "IP:PORT")]
        listen: Option<String>,
        #[command(subcommand)]
        command: DonorCommand,
    },
}

#[derive(Subcommand)]
pub(crate) enum DonorCommand {
    /// Show what it lends, and to whom
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Ask clients to take all of their pages back, and wait until they have
    Drain {
        /// Fail after this long, but go on draining; 0 waits for ever
        #[arg(long, default_value = "2m", value_name = "TIME")]
        timeout: Interval,
        /// Lend again
        #[arg(long)]
        cancel: bool,
    },
    /// Change the most that it lends; clients give back what is over that
    Resize {
        /// Such as 4G
        size: Size,
    },
    /// Free a client's memory at once, which loses the pages that it keeps only here
    Evict {
        /// Its number or name, as `rmpctl donor status` gives them
        client: String,
    },
}

#[derive(Args, Default)]
pub(crate) struct Status {
    /// Print one JSON object for each device
    #[arg(long)]
    pub json: bool,
    /// Exit with 0 if healthy, 1 if degraded or not all as its file says, 2 if stalled or data is lost, 3 if unknown
    #[arg(long)]
    pub check: bool,
}

#[derive(Args)]
pub(crate) struct Top {
    /// The time between frames, which the figures cover
    #[arg(long, default_value = "1s", value_name = "TIME")]
    pub interval: Interval,
    /// Print this many frames, one after another, and end
    #[arg(long, value_name = "N")]
    pub count: Option<u64>,
}

#[derive(Args)]
pub(crate) struct DeviceName {
    /// The NAME of /etc/rmp/devices/NAME.toml [default: all of them]
    pub name: Option<String>,
}

#[derive(Args)]
pub(crate) struct Up {
    #[command(flatten)]
    pub named: DeviceName,
    /// Only check the files, keys and fallback disks, and print what the files say
    #[arg(long)]
    pub check: bool,
    /// Overwrite the fallback even if it holds data
    #[arg(long)]
    pub force: bool,
    /// Do not start `rmpctl watch`, which adds the donors that appear later
    #[arg(long)]
    pub no_watch: bool,
}

#[derive(Args)]
pub(crate) struct Apply {
    #[command(flatten)]
    pub named: DeviceName,
    /// Only say what would change
    #[arg(long)]
    pub dry_run: bool,
    /// Stop waiting for pages to leave unlisted donors after this long [default: no limit]
    #[arg(long, value_name = "TIME")]
    pub timeout: Option<Interval>,
}

#[derive(Args)]
pub(crate) struct Keygen {
    /// The key file to make; it is never overwritten
    #[arg(value_name = "KEY")]
    pub path: PathBuf,
    /// Give the key a name
    #[arg(long)]
    pub name: Option<String>,
    /// Add a key of this name to an existing file
    #[arg(long, value_name = "NAME", conflicts_with = "name")]
    pub add: Option<String>,
}

#[derive(Args)]
pub(crate) struct KeyChoice {
    /// The key that the donors hold, from `rmpctl keygen`
    #[arg(long, value_name = "KEY")]
    pub key_file: PathBuf,
    /// Which key, if the file holds several
    #[arg(long, value_name = "NAME")]
    pub key_name: Option<String>,
}

#[derive(Args)]
pub(crate) struct Create {
    #[command(flatten)]
    pub choices: Choices,
    #[command(flatten)]
    pub key: KeyChoice,
    /// Overwrite the fallback even if it holds data
    #[arg(long, requires = "fallback")]
    pub force: bool,
}

#[derive(Args)]
pub(crate) struct RemoveServer {
    /// The donor, as `rmpctl status` names it, or its address
    #[arg(value_name = "DONOR")]
    pub server: Address,
    /// Disconnect now, and give up the pages that only this donor could supply
    #[arg(long)]
    pub force: bool,
    /// Only say how many pages --force would lose
    #[arg(long)]
    pub dry_run: bool,
    /// Keep the donor if its pages have not moved after this long [default: no limit]
    #[arg(long, value_name = "TIME", conflicts_with = "force")]
    pub timeout: Option<Interval>,
    /// Stop a removal that is under way
    #[arg(long, conflicts_with_all = ["force", "dry_run", "timeout"])]
    pub cancel: bool,
}
