// SPDX-License-Identifier: MIT OR GPL-2.0

//! An rmp device in a guest, driven through `rmpctl` as an operator would.

use crate::{sys::with_defaults, Guest, KEY_FILE, PATIENCE};
use anyhow::{Context, Result};
use serde_json::Value;
use std::fmt::{self, Display};

/// A `/dev/rmpN`. It displays as its path.
pub struct Device<'a> {
    /// Where it is.
    pub guest: &'a Guest,
    path: String,
}

impl<'a> Device<'a> {
    /// Runs `rmpctl create OPTIONS`, and adds the donors. `--size 128M`, `--slab-size 256K` and
    /// `--key-file` are supplied unless `options` has them.
    pub fn create(
        guest: &'a Guest,
        options: &str,
        donors: impl IntoIterator<Item = impl Display>,
    ) -> Result<Self> {
        let defaults = [
            ("--size", "128M"),
            ("--slab-size", "256K"),
            ("--key-file", KEY_FILE),
        ];
        let options = with_defaults(options, &defaults);
        let mut script = format!("device=$(rmpctl create {options})\n");
        for donor in donors {
            script += &format!("rmpctl add-server --device $device '{donor}' >&2\n");
        }
        Ok(Self::at(guest, &guest.run(&(script + "echo $device"))?))
    }

    /// A device that exists already.
    pub fn at(guest: &'a Guest, path: &str) -> Self {
        let path = path.to_owned();
        Self { guest, path }
    }

    /// The command line `rmpctl ARGUMENTS` for this device.
    pub fn command(&self, arguments: &str) -> String {
        format!("rmpctl {arguments} --device {self}")
    }

    /// Runs that, and returns its standard output. Failing is an error.
    pub fn rmpctl(&self, arguments: &str) -> Result<String> {
        self.guest.run(&self.command(arguments))
    }

    /// Adds a donor.
    pub fn add(&self, donor: impl Display) -> Result<()> {
        self.rmpctl(&format!("add-server '{donor}'")).map(drop)
    }

    /// Makes it swap.
    pub fn swap_on(&self) -> Result<()> {
        let script = format!("mkswap -q {self}; swapon {self}");
        self.guest.run(&script).map(drop)
    }

    /// Takes it out of swap, if it is swap, and destroys it.
    pub fn destroy(&self) -> Result<()> {
        let destroy = self.command("destroy");
        let script = format!("! grep -q '^{self} ' /proc/swaps || swapoff {self}; {destroy}");
        self.guest.run(&script).map(drop)
    }

    /// Reads `rmpctl status --json`.
    pub fn status(&self) -> Result<Status> {
        let command = ["rmpctl", "status", "--json", "--device", &self.path];
        self.guest.query(&command)?.parse()
    }

    /// The exit status of `rmpctl status --check`.
    pub fn check(&self) -> Result<u8> {
        Ok(self.guest.try_run(&self.command("status --check"))?.status)
    }

    /// Waits for a status that meets `condition`, and returns it.
    pub fn wait_for(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Result<Status> {
        let watch = self.guest.watch();
        watch.log("waiting for", what);
        let mut last = String::new();
        let status = watch.wait(what, PATIENCE, || {
            let status = self.status()?;
            last = status.to_string();
            Ok(condition(&status).then_some(status))
        });
        watch.log("status", &last);
        status
    }

    /// Waits until a donor's state is this one.
    pub fn wait_for_donor(&self, donor: impl Display, state: &str) -> Result<Status> {
        let is_so = |status: &Status| status.donor(&donor).text("state") == state;
        self.wait_for(&format!("{donor} to be {state}"), is_so)
    }

    /// Waits until its health is this.
    pub fn wait_for_health(&self, health: &str) -> Result<Status> {
        let is_so = |status: &Status| status.text("health") == health;
        self.wait_for(&format!("{self} to be {health}"), is_so)
    }

    /// Runs `rmpctl wait`. After a fault, first wait until the device has noticed it.
    pub fn wait_until_protected(&self) -> Result<()> {
        let seconds = crate::Watch::stretch(PATIENCE).as_secs() - 10;
        self.rmpctl(&format!("wait --timeout {seconds}s")).map(drop)
    }
}

impl Display for Device<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.path)
    }
}

/// A JSON report, or part of one. Fields are named by dotted paths, such as `pages.lost`.
///
/// Asking for a field that is missing panics, so that a misspelt name cannot pass as zero.
#[derive(Clone, Debug)]
pub struct Status(pub Value);

impl Status {
    /// The value at a path.
    #[track_caller]
    pub fn get(&self, path: &str) -> &Value {
        match self.0.pointer(&format!("/{}", path.replace('.', "/"))) {
            Some(value) => value,
            None => panic!("there is no {path} in {self}"),
        }
    }

    /// The whole number at a path.
    #[track_caller]
    pub fn number(&self, path: &str) -> u64 {
        self.get(path).as_u64().expect("a whole number")
    }

    /// The string at a path.
    #[track_caller]
    pub fn text(&self, path: &str) -> &str {
        self.get(path).as_str().expect("a string")
    }

    /// The items of the list at a path.
    #[track_caller]
    pub fn list(&self, path: &str) -> Vec<Status> {
        let items = self.get(path).as_array().expect("a list");
        items.iter().cloned().map(Self).collect()
    }

    /// The entry of the donor that was added under this address.
    #[track_caller]
    pub fn donor(&self, address: impl Display) -> Status {
        let bare = |address: &str| address.rsplit("://").next().map(str::to_owned);
        let is_it = |donor: &Status| bare(donor.text("address")) == bare(&address.to_string());
        match self.list("donors").into_iter().find(is_it) {
            Some(donor) => donor,
            None => panic!("there is no donor {address} in {self}"),
        }
    }
}

impl std::str::FromStr for Status {
    type Err = anyhow::Error;

    fn from_str(json: &str) -> Result<Self> {
        let value = serde_json::from_str(json).with_context(|| format!("{json:?} is not JSON"))?;
        Ok(Self(value))
    }
}

impl Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
