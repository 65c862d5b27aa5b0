// SPDX-License-Identifier: MIT OR GPL-2.0

//! The command line and the config file, which have the same settings.

pub(crate) mod review;
mod source;

use crate::limits::{DRAIN_TIMEOUT, FORGET_AFTER};
use anyhow::{bail, Result};
use clap::{parser::ValueSource, ArgMatches, Args, FromArgMatches, Parser};
use rmp_config::{Interval, KeyFile, Size};
use rmp_proto::{Text, DEFAULT_PORT, MIN_SLAB_PAGES, PAGE_SIZE};
use serde::Deserialize;
use source::Source;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

const SMALLEST_SLAB: u64 = MIN_SLAB_PAGES as u64 * PAGE_SIZE as u64;
const LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), DEFAULT_PORT);

/// Lend this machine's idle memory to rmp clients
#[derive(Parser)]
#[command(name = "rmp_server", version)]
pub struct Cli {
    /// Read settings from a TOML file; flags override it, and SIGHUP reloads it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the settings and keys, warn of what is doubtful, and exit
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    given: Given,
}

#[derive(Args, Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Given {
    /// The address to listen on [default: 0.0.0.0:19960]
    #[arg(long, value_name = "IP[:PORT]")]
    listen: Option<Listen>,
    /// The most memory to lend, such as 8G
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
    /// The keys that clients may hold, from `rmpctl keygen`; SIGHUP reloads it
    #[arg(long, value_name = "KEY")]
    key_file: Option<PathBuf>,
    /// Donors in one domain never count as protecting each other [default: from the machine id]
    #[arg(long, value_name = "NAME")]
    domain: Option<String>,
    /// Let clients reach their slabs by RDMA too
    #[arg(long)]
    #[serde(default)]
    rdma: bool,
    /// Move slabs to this directory when the machine needs memory and clients are too slow
    #[arg(long, value_name = "DIR")]
    spill: Option<PathBuf>,
    /// The memory to keep available for the machine's own programs [default: an eighth of it]
    #[arg(long, value_name = "SIZE")]
    reserve: Option<Size>,
    /// The most to lend to any one machine [default: no limit]
    #[arg(long, value_name = "SIZE")]
    quota: Option<Size>,
    /// After SIGTERM, how long clients have to take their pages back [default: 2m]
    #[arg(long, value_name = "TIME")]
    drain_timeout: Option<Interval>,
    /// Free the memory of a client that has been silent for this long [default: 24h]
    #[arg(long, value_name = "TIME")]
    forget_after: Option<Interval>,
    /// Serve Prometheus metrics over HTTP at this address, without authentication
    #[arg(long, value_name = "IP:PORT")]
    metrics: Option<SocketAddr>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
struct Listen(SocketAddr);

impl std::str::FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bare = || {
            text.trim()
                .trim_matches(['[', ']'])
                .parse::<IpAddr>()
                .map(|ip| SocketAddr::new(ip, DEFAULT_PORT))
        };
        let address = text.trim().parse().or_else(|_| bare());
        address.map(Self).map_err(|_| {
            format!("{text:?} is not an address; write it as 0.0.0.0:19960 or [::]:19960")
        })
    }
}

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

pub(crate) struct Settings {
    pub listen: SocketAddr,
    pub memory: u64,
    pub keys: KeyFile,
    pub domain: Text<64>,
    pub rdma: bool,
    pub spill: Option<PathBuf>,
    pub reserve: Option<u64>,
    pub quota: u64,
    pub drain_timeout: Duration,
    pub forget_after: Duration,
    pub metrics: Option<SocketAddr>,
    pub source: Source,
}

impl Settings {
    /// Reads the file that the [`Cli`] names, and lets its flags override that.
    pub fn load(flags: &ArgMatches) -> Result<Self> {
        let is_given = |id: &&str| flags.value_source(id) == Some(ValueSource::CommandLine);
        let ids = flags.ids().map(|id| id.as_str()).filter(is_given);
        let mut source = Source {
            file: None,
            flags: ids.map(|id| id.replace('_', "-")).collect(),
        };
        let mut given = Given::default();
        if let Some(path) = Cli::from_arg_matches(flags)?.config {
            let text = rmp_config::read_text(&path)?;
            given = rmp_config::parse_toml(&path, &text)?;
            for other in given.key_file.iter_mut().chain(&mut given.spill) {
                *other = path.with_file_name("").join(&other);
            }
            source.file = Some((path, text));
        }
        // A switch that is left out would override the file too.
        let rdma_in_file = given.rdma;
        given.update_from_arg_matches(flags)?;
        let Size(memory) = (given.memory)
            .ok_or_else(|| source.missing("memory", "8G", "say how much memory to lend"))?;
        if memory < SMALLEST_SLAB {
            let (memory, smallest) = (Size(memory), Size(SMALLEST_SLAB));
            let cause =
                format!("{memory} is less than the smallest slab; lend at least {smallest}");
            return Err(source.blame("memory", cause).into());
        }
        let advice = "name a key file from `rmpctl keygen`";
        let key_file =
            (given.key_file).ok_or_else(|| source.missing("key-file", "/etc/rmp/key", advice))?;
        let domain = given.domain.unwrap_or_else(rmp_identity::machine_domain);
        let forget_after = given.forget_after.map_or(FORGET_AFTER, |time| time.0);
        if forget_after < Duration::from_secs(1) {
            let cause = "it is under a second, which would free a client that only reconnects";
            return Err(source.blame("forget-after", cause).into());
        }
        let settings = Self {
            listen: given.listen.map_or(LISTEN, |listen| listen.0),
            memory,
            keys: KeyFile::load(&key_file).map_err(|error| source.blame("key-file", error))?,
            domain: Text::new(&domain)
                .filter(|_| !domain.is_empty())
                .ok_or_else(|| source.blame("domain", "the name must have 1 to 64 bytes"))?,
            rdma: given.rdma || rdma_in_file,
            spill: given.spill,
            reserve: given.reserve.map(|size| size.0),
            quota: given.quota.map_or(u64::MAX, |size| size.0),
            drain_timeout: given.drain_timeout.map_or(DRAIN_TIMEOUT, |time| time.0),
            forget_after,
            metrics: given.metrics,
            source,
        };
        review::check_ports(&settings)?;
        Ok(settings)
    }

    /// Where it listens, by setting.
    fn addresses(&self) -> impl Iterator<Item = (&'static str, SocketAddr)> {
        let metrics = self.metrics.map(|address| ("metrics", address));
        [("listen", self.listen)].into_iter().chain(metrics)
    }

    /// Fails if something has changed that only a restart can.
    pub fn may_follow(&self, old: &Self) -> Result<()> {
        let fixed = [
            ("listen", self.listen == old.listen),
            ("domain", self.domain == old.domain),
            ("rdma", self.rdma == old.rdma),
            ("metrics", self.metrics == old.metrics),
        ];
        match fixed.into_iter().find(|(_, same)| !same) {
            Some((name, _)) => bail!("{name} cannot change while the daemon runs; restart it"),
            None => Ok(()),
        }
    }
}
