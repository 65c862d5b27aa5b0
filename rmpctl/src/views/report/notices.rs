// SPDX-License-Identifier: MIT OR GPL-2.0

//! What donors give notice of, in words: that they are about to end, and that the machine has clones.

use super::{Report, Store};
use crate::system::device::list;
use crate::views::advice::milliseconds;

impl Store {
    fn time_left(&self) -> Option<String> {
        let whole_seconds = u64::from(self.stops_in_ms?).div_ceil(1000) * 1000;
        Some(format!("stops in {}", milliseconds(whole_seconds)))
    }
}

impl Report {
    /// Names the donor that is the first to end with pages on it, if any is likely to.
    pub fn danger(&self) -> Option<String> {
        let stranded = || self.donors.iter().filter(|donor| donor.stranded);
        let donor = stranded().min_by_key(|donor| donor.stops_in_ms)?;
        let when = donor.time_left().unwrap_or("may stop at any time".into());
        let why = match donor.drain_blocked {
            true => "have nowhere to go",
            false => "are still being moved",
        };
        let is_exposed = self.pages.unprotected > 0 || stranded().count() > 1;
        let fate = match self.has_redundancy() {
            false => "be lost",
            true if is_exposed => "be at risk of loss",
            true => "lose their protection",
        };
        let name = &donor.name;
        Some(format!(
            "{name} {when}, and its pages {why}, so they would {fate}"
        ))
    }

    /// What to do about each donor that is about to end, the most urgent first.
    pub fn steps_for_stops(&self) -> Vec<String> {
        let step = |donor: &Store| {
            let (name, when) = (&donor.name, donor.time_left());
            if donor.stranded && donor.drain_blocked {
                return Some(format!(
                    "Make room for the pages on {name} now: add a donor with `rmpctl add-server \
                     HOST`, let one lend more with `rmpctl donor resize`, or run swapoff."
                ));
            }
            let when = when.filter(|_| donor.slabs > 0)?;
            Some(format!(
                "{name} {when}; keep the others running while its pages move."
            ))
        };
        let mut donors: Vec<_> = self.donors.iter().collect();
        donors.sort_by_key(|donor| !donor.stranded);
        donors.into_iter().filter_map(step).collect()
    }

    /// Who else donors know by this machine's id: a cause, a semicolon and the next step.
    pub fn clone_warning(&self) -> Option<String> {
        let names = |count: fn(&Store) -> u8| {
            let donors = self.donors.iter().filter(|donor| count(donor) > 0);
            Some(list(donors.map(|donor| &donor.name))).filter(|names| !names.is_empty())
        };
        if let Some(donors) = names(|donor| donor.clones) {
            return Some(format!(
                "another machine with this one's machine id swaps to {donors}; `rmpctl donor \
                 status` there shows its address, and each clone needs its own /etc/machine-id"
            ));
        }
        names(|donor| donor.silent_namesakes).map(|donors| {
            format!(
                "a silent client with this machine's id is remembered by {donors}, and is a clone, \
                 an earlier boot or a session that was given up; see `rmpctl donor status` there, \
                 and give a clone its own /etc/machine-id, or free the others with `rmpctl donor \
                 evict`"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use crate::fixtures::report;
    use rmp_proto::abi::{Health, Policy};
    use rmp_proto::control::{Namesakes, Stopping};
    use serde_json::{json, to_value};

    #[test]
    fn a_stop_with_nowhere_to_go_leads_the_status_with_the_time_left() {
        for (policy, stopping, when, fate, left) in [
            (
                Policy::None,
                Stopping::Yes,
                "stops in 42s",
                "be lost",
                json!(41_200),
            ),
            (
                Policy::Mirror,
                Stopping::Unknown,
                "may stop at any time",
                "lose their",
                json!(null),
            ),
        ] {
            let report = report(|device, donors| {
                (device.status.settings.policy, device.survives_one_loss) = (policy, false);
                device.status.condition.health = Health::Degraded;
                let donor = &mut donors[1];
                (donor.stopping, donor.stops_in_ms, donor.stranded) = (stopping, 41_200, true);
                (
                    donor.status.condition.slabs,
                    donor.status.condition.drain_blocked,
                ) = (1, true);
            });
            let start =
                format!("donor2 {when}, and its pages have nowhere to go, so they would {fate}");
            assert!(report.summary.starts_with(&start), "{}", report.summary);
            assert!(report.advice[0].starts_with("Make room for the pages on donor2"));
            assert_eq!(to_value(&report).unwrap()["donors"][1]["stops_in_ms"], left);
            assert_eq!(report.check_code(), 1);
        }
    }

    #[test]
    fn an_orderly_stop_is_only_mentioned() {
        let report = report(|_, donors| {
            (donors[0].stopping, donors[0].stops_in_ms) = (Stopping::Yes, 30_000);
            donors[0].status.condition.slabs = 1;
        });
        assert_eq!((report.danger(), report.check_code()), (None, 0));
        assert!(report.advice[0].starts_with("donor1 stops in 30s; keep"));
    }

    #[test]
    fn a_clone_is_told_from_a_silent_namesake() {
        let warning = |present, absent| {
            report(|_, donors| donors[1].namesakes = Namesakes { present, absent }).clone_warning()
        };
        assert_eq!(warning(0, 0), None);
        assert!(warning(1, 1)
            .unwrap()
            .contains("machine id swaps to donor2;"));
        assert!(warning(0, 1).unwrap().contains("remembered by donor2,"));
    }
}
