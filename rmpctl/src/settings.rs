// SPDX-License-Identifier: MIT OR GPL-2.0

//! A device's settings, from flags or from a file, checked against their limits.

use crate::dscp::Dscp;
use clap::{Args, ValueEnum};
use rmp_config::{Interval, Size};
use rmp_proto::{
    abi::{Policy, Settings, MAX_DEVICE_BYTES, MAX_OVERFLOW_PERCENT, MAX_SLABS, MAX_STRIPE},
    is_slab_size, PAGE_SIZE,
};
use serde::Deserialize;
use std::{path::PathBuf, str::FromStr, time::Duration};

pub const PAGE: u64 = PAGE_SIZE as u64;
const MIN_DEVICE_BYTES: u64 = 64 << 10;
const DEFAULT_STRIPE: u64 = 4;
const DEFAULT_OVERFLOW: Percent = Percent(25);
const DEFAULT_SLAB: Size = Size(16 << 20);
const DEFAULT_GRACE: Interval = Interval(Duration::from_secs(10));

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Deserialize)]
#[serde(try_from = "String")]
pub enum PolicyName {
    /// One copy: losing a donor loses its pages
    None,
    /// Two copies, on different donors
    Mirror,
    /// One copy, and a parity page for each stripe
    #[default]
    Parity,
    /// One copy on a donor, and one on the fallback disk
    WriteThrough,
}

impl TryFrom<String> for PolicyName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::from_str(text.trim(), true).map_err(|_| {
            format!("'{text}' is not a policy; choose none, mirror, parity or write-through")
        })
    }
}

pub fn policy_name(policy: Policy) -> &'static str {
    match policy {
        Policy::None => "none",
        Policy::Mirror => "mirror",
        Policy::Parity => "parity",
        Policy::WriteThrough => "write-through",
    }
}

pub fn needs_two_domains(policy: Policy) -> bool {
    matches!(policy, Policy::Mirror | Policy::Parity)
}

/// `25` or `25%`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub struct Percent(pub u64);

impl TryFrom<serde_json::Value> for Percent {
    type Error = &'static str;

    fn try_from(value: serde_json::Value) -> Result<Self, Self::Error> {
        value.as_str().unwrap_or(&value.to_string()).parse()
    }
}

impl FromStr for Percent {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = text.trim().trim_end_matches('%').trim_end().parse();
        number
            .map(Self)
            .map_err(|_| "write a whole percentage, such as 25%")
    }
}

/// A time, or `never`, which the module takes as zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub struct TimeLimit(pub Interval);

fn is_never(text: &str) -> bool {
    text.trim().eq_ignore_ascii_case("never")
}

impl TryFrom<serde_json::Value> for TimeLimit {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        let text = value.as_str().map_or(value.to_string(), String::from);
        if is_never(&text) {
            return Ok(Self::default());
        }
        let time = Interval::deserialize(serde_json::Value::String(text));
        time.map(Self).map_err(|why| format!("{why}, or \"never\""))
    }
}

impl FromStr for TimeLimit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if is_never(text) {
            return Ok(Self::default());
        }
        let time = text.parse();
        time.map(Self).map_err(|why| format!("{why}, or never"))
    }
}

// What the operator asked for. These are also the flags of `create`.
#[derive(Args, Clone, Debug, Default)]
pub struct Choices {
    /// The device's size, such as 16G
    #[arg(long)]
    pub size: Size,
    /// How pages are protected
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    pub policy: PolicyName,
    /// Under parity, the data pages for each parity page, from 2 to 16 [default: 4]
    #[arg(long, value_name = "K")]
    pub stripe: Option<u64>,
    /// Under parity, the dead pages that donors may hold, as a share of the live ones [default: 25]
    #[arg(long, value_name = "PERCENT")]
    pub overflow: Option<Percent>,
    /// The unit in which donors lend memory: a power of two from 256K to 256M [default: 16M]
    #[arg(long, value_name = "SIZE")]
    pub slab_size: Option<Size>,
    /// A local block device or file that takes pages when donors cannot
    #[arg(long, value_name = "PATH")]
    pub fallback: Option<PathBuf>,
    /// Encrypt pages before they leave this machine
    #[arg(long)]
    pub encrypt: bool,
    /// Fail a write that cannot be protected, so that the page stays in RAM
    #[arg(long)]
    pub strict: bool,
    /// How long a donor may be away before its pages are rebuilt elsewhere [default: 10s]
    #[arg(long, value_name = "TIME")]
    pub grace: Option<Interval>,
    /// Fail I/O that has waited this long for unreachable donors, or `never` [default: never]
    #[arg(long, value_name = "TIME")]
    pub give_up_after: Option<TimeLimit>,
    /// Fetch no page before it is asked for
    #[arg(long)]
    pub no_prefetch: bool,
    /// Mark the packets of faults and heartbeats: 0 to 63, or a name such as ef or af41 [default: 0]
    #[arg(long, value_name = "CODE")]
    pub dscp: Option<Dscp>,
}

/// A setting that is outside its limits.
#[derive(Debug)]
pub struct Invalid {
    /// Its name, as a flag and in a file.
    pub setting: &'static str,
    pub cause: String,
}

fn require(holds: bool, setting: &'static str, cause: impl ToString) -> Result<(), Invalid> {
    if holds {
        return Ok(());
    }
    let cause = cause.to_string();
    Err(Invalid { setting, cause })
}

fn milliseconds(setting: &'static str, time: Interval) -> Result<u32, Invalid> {
    let cause = format_args!("{time} is too long; choose at most 30d");
    require(time.0.as_secs() <= 30 * 86_400, setting, cause)?;
    Ok(time.0.as_millis() as u32)
}

impl Choices {
    pub fn settings(&self) -> Result<Settings, Invalid> {
        let (size, least, most) = (self.size, Size(MIN_DEVICE_BYTES), Size(MAX_DEVICE_BYTES));
        require(
            (least..=most).contains(&size),
            "size",
            format_args!("{size} is out of range; choose from {least} to {most}"),
        )?;
        let stripe = self.stripe.unwrap_or(DEFAULT_STRIPE);
        require(
            (2..=MAX_STRIPE as u64).contains(&stripe),
            "stripe",
            format_args!("{stripe} is out of range; choose from 2 to {MAX_STRIPE}"),
        )?;
        let Percent(overflow) = self.overflow.unwrap_or(DEFAULT_OVERFLOW);
        require(
            overflow <= MAX_OVERFLOW_PERCENT.into(),
            "overflow",
            format_args!("{overflow}% is out of range; choose at most {MAX_OVERFLOW_PERCENT}%"),
        )?;
        let slab = self.slab_size.unwrap_or(DEFAULT_SLAB);
        let slab_pages = u32::try_from(slab.0 / PAGE).unwrap_or(0);
        require(
            slab.0.is_power_of_two() && is_slab_size(slab_pages),
            "slab-size",
            format_args!("{slab} is not a slab size; choose a power of two from 256K to 256M"),
        )?;
        require(
            self.size.0 <= MAX_SLABS * slab.0,
            "slab-size",
            format_args!(
                "{slab} is too small for a device of {}; choose at least {}",
                self.size,
                Size(self.size.0.div_ceil(MAX_SLABS).next_power_of_two())
            ),
        )?;
        require(
            self.policy != PolicyName::WriteThrough || self.fallback.is_some(),
            "policy",
            "write-through keeps a copy on a local disk; name one with --fallback",
        )?;
        Ok(Settings {
            pages: size.0 / PAGE,
            slab_pages,
            policy: match self.policy {
                PolicyName::None => Policy::None,
                PolicyName::Mirror => Policy::Mirror,
                PolicyName::Parity => Policy::Parity,
                PolicyName::WriteThrough => Policy::WriteThrough,
            },
            stripe: stripe as u8,
            overflow_percent: overflow as u8,
            strict: self.strict,
            encrypt: self.encrypt,
            grace_ms: milliseconds("grace", self.grace.unwrap_or(DEFAULT_GRACE))?,
            give_up_ms: milliseconds("give-up-after", self.give_up_after.unwrap_or_default().0)?,
            no_prefetch: self.no_prefetch,
        })
    }
}
