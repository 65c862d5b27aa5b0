// SPDX-License-Identifier: MIT OR GPL-2.0

//! The command line and the config file, which have the same settings.

pub(crate) mod review;
mod source;

use anyhow::{bail, Result};
use clap::{Args, Parser};
use rmp_config::{Interval, KeyFile, Size};
use rmp_proto::{Text, DEFAULT_PORT, MIN_SLAB_PAGES, PAGE_SIZE};
use serde::Deserialize;
use source::Source;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

const SMALLEST_SLAB: u64 = MIN_SLAB_PAGES as u64 * PAGE_SIZE as u64;

/// Lend this machine's idle memory to rmp clients
#[derive(Parser)]
#[command(name = "rmp_server", version)]
pub struct Cli {
    /// Read settings from a TOML file; flags override it, and SIGHUP reloads it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the settings and keys, warn of what is doubtful, and exit
    #[arg(long)]
    pub(crate) check: bool,
    #[command(flatten)]
    given: Given,
}

#[derive(Args, Clone, Default, Deserialize)]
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

impl Given {
    /// The settings that are there.
    fn names(&self) -> Vec<&'static str> {
        let all = [
            ("listen", self.listen.is_some()),
            ("memory", self.memory.is_some()),
            ("key-file", self.key_file.is_some()),
            ("domain", self.domain.is_some()),
            ("rdma", self.rdma),
            ("spill", self.spill.is_some()),
            ("reserve", self.reserve.is_some()),
            ("quota", self.quota.is_some()),
            ("drain-timeout", self.drain_timeout.is_some()),
            ("forget-after", self.forget_after.is_some()),
            ("metrics", self.metrics.is_some()),
        ];
        (all.into_iter())
            .filter_map(|(name, is_there)| is_there.then_some(name))
            .collect()
    }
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
    pub fn load(cli: &Cli) -> Result<Self> {
        let mut source = Source {
            file: None,
            flags: cli.given.names(),
        };
        let mut file = Given::default();
        if let Some(path) = &cli.config {
            let text = rmp_config::read_text(path)?;
            file = rmp_config::parse_toml(path, &text)?;
            source.file = Some((path.clone(), text));
        }
        let beside_file = |path: PathBuf| {
            cli.config
                .as_deref()
                .and_then(Path::parent)
                .unwrap_or(Path::new(""))
                .join(path)
        };
        let flags = cli.given.clone();
        let Size(memory) = (flags.memory.or(file.memory))
            .ok_or_else(|| source.missing("memory", "8G", "say how much memory to lend"))?;
        if memory < SMALLEST_SLAB {
            let (memory, smallest) = (Size(memory), Size(SMALLEST_SLAB));
            let cause =
                format!("{memory} is less than the smallest slab; lend at least {smallest}");
            return Err(source.blame("memory", cause).into());
        }
        let key_file = (flags.key_file.or(file.key_file.map(beside_file))).ok_or_else(|| {
            source.missing(
                "key-file",
                "/etc/rmp/key",
                "name a key file from `rmpctl keygen`",
            )
        })?;
        let domain = flags
            .domain
            .or(file.domain)
            .unwrap_or_else(rmp_identity::machine_domain);
        let spill = flags.spill.or(file.spill.map(beside_file));
        let time = |flag: Option<Interval>, file: Option<Interval>, seconds| {
            flag.or(file)
                .map_or(Duration::from_secs(seconds), |time| time.0)
        };
        let forget_after = time(flags.forget_after, file.forget_after, 24 * 3600);
        if forget_after < Duration::from_secs(1) {
            let cause = "it is under a second, which would free a client that only reconnects";
            return Err(source.blame("forget-after", cause).into());
        }
        let settings = Self {
            listen: flags
                .listen
                .or(file.listen)
                .map_or((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into(), |listen| {
                    listen.0
                }),
            memory,
            keys: KeyFile::load(&key_file).map_err(|error| source.blame("key-file", error))?,
            domain: Text::new(&domain)
                .filter(|_| !domain.is_empty())
                .ok_or_else(|| source.blame("domain", "the name must have 1 to 64 bytes"))?,
            rdma: flags.rdma || file.rdma,
            spill,
            reserve: flags.reserve.or(file.reserve).map(|size| size.0),
            quota: flags.quota.or(file.quota).map_or(u64::MAX, |size| size.0),
            drain_timeout: time(flags.drain_timeout, file.drain_timeout, 120),
            forget_after,
            metrics: flags.metrics.or(file.metrics),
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
