// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether a device is all that its file asks for, which its module cannot know.

use super::names::by_name;
use crate::discovery::missing::{self, Missing};
use crate::system::{
    device::Device,
    records,
    swap::{self, State},
};
use rmp_config::Size;
use serde::Serialize;

#[derive(Serialize)]
pub struct Swap {
    #[serde(serialize_with = "by_name")]
    pub state: State,
    pub bytes: u64,
}

#[derive(Serialize)]
pub struct Setup {
    pub swap: Swap,
    pub missing_donors: Vec<Missing>,
    /// The donors that are this machine itself, unless loopback shows them to be a trial.
    pub own_donors: Vec<String>,
    /// It has had a watcher, and has none now.
    pub watcher_ended: bool,
}

/// That of a device from `create`, which promises nothing of the kind.
impl Default for Setup {
    fn default() -> Self {
        Self {
            swap: Swap {
                state: State::Unmanaged,
                bytes: 0,
            },
            missing_donors: Vec::new(),
            own_donors: Vec::new(),
            watcher_ended: false,
        }
    }
}

impl Setup {
    pub fn read(device: &Device) -> Self {
        let mut setup = Self::default();
        setup.swap.state = swap::state(device);
        setup.swap.bytes = swap::bytes_on(device);
        if let Some(name) = device.name() {
            setup.missing_donors = missing::recorded(device);
            setup.watcher_ended =
                records::was_watched(device.number) && records::watcher(&name).is_none();
        }
        setup
    }

    /// A phrase for each thing that is amiss.
    pub fn faults(&self) -> Vec<String> {
        let missing = match &self.missing_donors[..] {
            [] => None,
            [one] => Some(format!("{} is missing", one.name)),
            all => Some(format!("{} listed donors are missing", all.len())),
        };
        let own = (self.own_donors.first()).map(|name| format!("{name} is this machine"));
        let watcher = self.watcher_ended.then(|| "its watcher has ended".into());
        let swap = self.swap.fault().map(String::from);
        [swap, missing, own, watcher]
            .into_iter()
            .flatten()
            .collect()
    }

    /// What follows the summary of the health.
    pub fn reservation(&self, is_healthy: bool) -> String {
        match (self.faults().join(", and "), is_healthy) {
            (faults, _) if faults.is_empty() => faults,
            (faults, true) => format!(", but {faults}"),
            (faults, false) => format!(", and {faults}"),
        }
    }
}

impl Swap {
    pub fn fault(&self) -> Option<&'static str> {
        match self.state {
            State::Unmanaged | State::On => None,
            State::Waiting => Some("it is not swap yet"),
            State::TurnedOff if self.bytes == 0 => Some("its swap has been turned off"),
            State::TurnedOff => Some("part of its swap has been turned off"),
        }
    }

    /// For a device of this size, unless it was never meant to be swap.
    pub fn in_words(&self, size_bytes: u64) -> Option<String> {
        let part = format!("{} of {} is on", Size(self.bytes), Size(size_bytes));
        Some(match self.state {
            State::Unmanaged if self.bytes == 0 => return None,
            State::Waiting => "off, until donors have room".into(),
            State::TurnedOff if self.bytes == 0 => "turned off".into(),
            State::TurnedOff => format!("only {part}, as some was turned off"),
            _ if self.bytes >= size_bytes => "on".into(),
            State::On => format!("only {part}, until donors have room for more"),
            State::Unmanaged => part,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{lose, report},
        views::report::Report,
        views::status,
    };
    use serde_json::{json, to_value};

    fn named(change: impl FnOnce(&mut Setup)) -> Report {
        let (mut report, mut setup) = (report(|_, _| {}), Setup::default());
        (report.name, report.watched) = (Some("swap".into()), true);
        (setup.swap.state, setup.swap.bytes) = (State::On, report.size_bytes);
        change(&mut setup);
        report.with(setup)
    }

    #[test]
    fn only_swap_that_should_be_on_and_is_not_fails_the_check() {
        for (state, bytes, code, part) in [
            (State::Unmanaged, 0, 0, "every page is protected\n"),
            (State::On, 1 << 30, 0, "\nswap          on\n"),
            (State::On, 1 << 20, 0, "only 1 MiB of 1 GiB is on, until"),
            (State::Waiting, 0, 1, ", but it is not swap yet\n"),
            (State::TurnedOff, 0, 1, "`rmpctl up swap` turns it on"),
            (State::TurnedOff, 1 << 20, 1, "but part of its swap has"),
        ] {
            let report = named(|setup| setup.swap = Swap { state, bytes });
            let text = status::render(&report, false);
            assert!(report.check_code() == code && text.contains(part), "{text}");
        }
    }

    #[test]
    fn writes_are_said_to_fail_only_if_more_swap_is_on_than_has_room() {
        for (state, bytes, fails) in [
            (State::On, 1 << 20, false),
            (State::On, 1 << 30, true),
            (State::Unmanaged, 0, true),
        ] {
            let (mut report, mut setup) = (report(|_, _| {}), Setup::default());
            (report.room_bytes, setup.swap) = (1 << 20, Swap { state, bytes });
            let advice = report.with(setup).advice.concat();
            assert!(advice.contains("Beyond that"), "{advice}");
            assert_eq!(advice.contains("writes fail"), fails, "{advice}");
        }
    }

    #[test]
    fn a_donor_is_missing_until_the_device_has_it() {
        let report = named(|setup| {
            setup.missing_donors = vec![
                Missing::new("donor1", None, "no such name"),
                Missing::new("two", "192.0.2.2:19960".parse().ok(), "refused"),
                Missing::new("three", None, "no such name; check it"),
            ]
        });
        let json = to_value(&report).unwrap();
        let three = json!({"name": "three", "address": null, "problem": "no such name; check it"});
        assert_eq!(json["missing_donors"], json!([three]));
        assert_eq!(json["faults"], json!(["three is missing"]));
        assert_eq!(json["swap"], json!({"state": "on", "bytes": 1 << 30}));
        let text = status::render(&report, false);
        assert!(text.contains("\nthree   missing") && text.contains("name; check it."));
        assert_eq!(report.check_code(), 1);
    }

    #[test]
    fn a_donor_stays_missing_while_it_is_tried_again() {
        let mut setup = Setup::default();
        let at = "192.0.2.2:19960".parse().ok();
        (setup.missing_donors).push(Missing::new("donor2", at, "wrong key"));
        let trying = report(|_, donors| {
            lose(&mut donors[1]);
            donors[1].status.condition.slabs = 0;
        });
        let trying = trying.with(setup);
        assert_eq!((trying.donors.len(), trying.check_code()), (1, 1));
    }

    #[test]
    fn a_donor_that_is_this_machine_fails_the_check() {
        let report = named(|setup| setup.own_donors = vec!["donor1".into()]);
        let text = status::render(&report, false);
        assert!(text.contains(", but donor1 is this machine\n"), "{text}");
        assert!(text.contains("`rmpctl remove-server donor1`"), "{text}");
        assert_eq!(report.check_code(), 1);
    }

    #[test]
    fn a_watcher_that_has_ended_fails_the_check() {
        let report = named(|setup| setup.watcher_ended = true);
        assert_eq!(report.check_code(), 1);
        assert!(report.advice[0].contains("`rmpctl up swap`"));
    }
}
