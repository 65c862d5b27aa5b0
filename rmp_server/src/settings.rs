// SPDX-License-Identifier: MIT OR GPL-2.0

//! The command line and the config file, which have the same settings.

use anyhow::{bail, ensure, Context, Result};
use clap::{Args, Parser};
use rmp_config::{Interval, KeyFile, Size};
use rmp_proto::{Text, DEFAULT_PORT, MIN_SLAB_PAGES, PAGE_SIZE};
use serde::Deserialize;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Lend this machine's idle memory to rmp clients
#[derive(Parser)]
#[command(name = "rmp_server", version)]
pub struct Cli {
    /// Read settings from a TOML file; flags override it, and SIGHUP reloads it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the settings and keys, and exit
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
}

impl Settings {
    pub fn load(cli: &Cli) -> Result<Self> {
        let file: Given = cli
            .config
            .as_deref()
            .map(rmp_config::read_toml)
            .transpose()?
            .unwrap_or_default();
        let beside_file = |path: PathBuf| {
            cli.config
                .as_deref()
                .and_then(Path::parent)
                .unwrap_or(Path::new(""))
                .join(path)
        };
        let flags = cli.given.clone();
        let Some(Size(memory)) = flags.memory.or(file.memory) else {
            bail!("say how much memory to lend, such as --memory 8G");
        };
        check_memory(memory)?;
        let key_file = flags.key_file.or(file.key_file.map(beside_file));
        let key_file =
            key_file.context("name a key file with --key-file; `rmpctl keygen KEY` makes one")?;
        let domain = flags
            .domain
            .or(file.domain)
            .unwrap_or_else(rmp_config::machine_domain);
        let spill = flags.spill.or(file.spill.map(beside_file));
        let time = |flag: Option<Interval>, file: Option<Interval>, seconds| {
            flag.or(file)
                .map_or(Duration::from_secs(seconds), |time| time.0)
        };
        let forget_after = time(flags.forget_after, file.forget_after, 24 * 3600);
        ensure!(
            forget_after >= Duration::from_secs(1),
            "forget-after is under a second, which would free a client that only reconnects"
        );
        Ok(Self {
            listen: flags
                .listen
                .or(file.listen)
                .map_or((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into(), |listen| {
                    listen.0
                }),
            memory,
            keys: KeyFile::load(&key_file)?,
            domain: Text::new(&domain)
                .filter(|_| !domain.is_empty())
                .context("the domain's name must have 1 to 64 bytes")?,
            rdma: flags.rdma || file.rdma,
            spill,
            reserve: flags.reserve.or(file.reserve).map(|size| size.0),
            quota: flags.quota.or(file.quota).map_or(u64::MAX, |size| size.0),
            drain_timeout: time(flags.drain_timeout, file.drain_timeout, 120),
            forget_after,
            metrics: flags.metrics.or(file.metrics),
        })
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

fn check_memory(bytes: u64) -> Result<()> {
    let smallest = u64::from(MIN_SLAB_PAGES) * PAGE_SIZE as u64;
    ensure!(
        bytes >= smallest,
        "{} of memory is less than the smallest slab; lend at least {}",
        Size(bytes),
        Size(smallest)
    );
    Ok(())
}
