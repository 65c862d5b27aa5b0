// SPDX-License-Identifier: MIT OR GPL-2.0

//! What ails a store, in words: the cause, then the next step.

use crate::views::report::State;
use rmp_proto::{
    abi::{Ailment, StoreReport, Transport},
    control::SpillHealth,
};

/// Every one but `None`.
pub const ALL: [Ailment; 9] = [
    Ailment::Far,
    Ailment::LosesPackets,
    Ailment::Sluggish,
    Ailment::Flapping,
    Ailment::DropsPages,
    Ailment::Errors,
    Ailment::Corrupt,
    Ailment::SpillDisk,
    Ailment::Hung,
];

pub const DROPS_PAGES: &str =
    "it answers, but no page gets through, most likely because the path has a smaller MTU than \
     its ends; test that with `ping -M do -s 8972 DONOR` (the interface's MTU less 28, or 48 for \
     IPv6), and give both machines an MTU that every switch between them carries";

pub fn diagnosis(store: &StoreReport) -> Option<String> {
    let is_disk = store.status.transport == Transport::Disk;
    let text = match store.ailment {
        Ailment::None if store.failing => {
            "this rmpctl does not know the module's reason; see the kernel's log (dmesg)"
        }
        Ailment::None => return None,
        Ailment::Hung => {
            "the disk does not answer; see the kernel's log (dmesg) and check its cable and \
             controller, and it is taken back once it works"
        }
        Ailment::Errors if is_disk => {
            "the disk answers with errors; see the kernel's log (dmesg) and whether a file's file \
             system is full, and it is taken back once it works"
        }
        Ailment::Corrupt if is_disk => "the disk keeps returning wrong bytes; replace it",
        Ailment::Flapping if is_disk => "the disk keeps failing; see the kernel's log (dmesg)",
        Ailment::Far | Ailment::Sluggish if is_disk => {
            "the disk is very slow; see what else uses it (`iostat -x`)"
        }
        Ailment::Far => {
            "its round trips take far longer than the others'; check the route to it, and its load"
        }
        Ailment::LosesPackets => {
            "its link loses packets, so its pages take far longer than the others'; look for \
             errors and drops in `ip -s link` on both machines, and on the switches"
        }
        Ailment::Sluggish if store.failing => {
            "it takes over half a second for a page; check its load, its spill disk and its link"
        }
        Ailment::Sluggish => {
            "its pages take far longer than the others'; check its load, its spill disk and its link"
        }
        Ailment::Flapping => "it keeps going away; check its link, and rmp_server's log",
        Ailment::DropsPages => DROPS_PAGES,
        Ailment::Errors => "it answers transfers with errors; see rmp_server's log there",
        Ailment::Corrupt => {
            "it keeps returning wrong bytes; test its memory and its network card, or remove it"
        }
        Ailment::SpillDisk if store.spill == SpillHealth::Hung => {
            "it has pages of this device on a spill disk that hangs; see dmesg there, and mend or \
             replace that disk"
        }
        Ailment::SpillDisk => {
            "it has pages of this device on a spill disk that fails; see dmesg there, and mend or \
             replace that disk"
        }
    };
    Some(text.into())
}

/// A line for each store whose ailment has changed between two looks.
pub fn changes(before: &[StoreReport], now: &[StoreReport]) -> Vec<String> {
    let line = |new: &StoreReport| {
        let place = |store: &StoreReport| (store.status.store, store.status.endpoint);
        let old = before.iter().find(|old| place(old) == place(new));
        let was = old.map_or((Ailment::None, false), |old| (old.ailment, old.failing));
        let (label, state) = (new.status.label, State::of(new).in_words());
        (was != (new.ailment, new.failing)).then(|| match diagnosis(new) {
            Some(why) => format!("{label} is {state}: {why}"),
            None => format!("{label} is {state}"),
        })
    };
    now.iter().filter_map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{described, fail};
    use std::collections::HashSet;

    #[test]
    fn each_ailment_has_its_own_cause_and_a_next_step() {
        let cause = |ailment| {
            let text = diagnosis(&StoreReport {
                ailment,
                ..described(1)
            })
            .unwrap();
            text.split_once("; ").unwrap().0.to_owned()
        };
        assert_eq!(HashSet::from(ALL.map(cause)).len(), ALL.len());
        let mut unknown = described(1);
        fail(&mut unknown, Ailment::None);
        assert!(diagnosis(&unknown).is_some() && diagnosis(&described(1)).is_none());
    }

    #[test]
    fn a_change_is_told_once() {
        let well = [described(1), described(2)];
        let mut sick = well;
        fail(&mut sick[1], Ailment::Corrupt);
        assert!(changes(&[], &well).is_empty() && changes(&sick, &sick).is_empty());
        let told = changes(&well, &sick).join("\n");
        assert!(told.starts_with("donor2 is failing: it keeps returning wrong bytes"));
        assert_eq!(changes(&sick, &well), ["donor2 is up"]);
    }
}
