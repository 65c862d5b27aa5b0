// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl events`: how things stand, and then each change.

use crate::limits;
use crate::system::{control::Kernel, device::Device};
use crate::views::{
    report::{pages, Named, Report, Setup, State, Store, SCHEMA},
    status,
};
use anyhow::Result;
use rmp_proto::abi::{Activity, Ailment};
use serde::Serialize;
use std::{thread, time::SystemTime};

/// Fields and kinds may be added under one [`SCHEMA`], but none changes its name or meaning.
#[derive(Debug, Serialize)]
struct Event {
    schema: u32,
    time: String,
    device: String,
    event: &'static str,
    donor: Option<String>,
    address: Option<String>,
    from: Option<&'static str>,
    to: Option<&'static str>,
    message: String,
}

pub fn run(wanted: Option<&str>, json: bool) -> Result<()> {
    if wanted.is_some() {
        Device::choose(Kernel::open()?, wanted)?;
    }
    let mut before = Vec::new();
    loop {
        let mut now = Vec::new();
        for device in Device::existing()? {
            if wanted.is_none_or(|name| Device::number_of(name) == Some(device.number)) {
                match Report::read(&device) {
                    Ok(report) => now.push(report),
                    Err(error) if device.exists() => return Err(error),
                    Err(_) => {}
                }
            }
        }
        for event in changes(&before, &now, &timestamp(SystemTime::now())) {
            match json {
                true => println!("{}", serde_json::to_string(&event)?),
                false => println!("{} {}: {}", event.time, event.device, event.message),
            }
        }
        before = now;
        thread::sleep(limits::EVENTS_PERIOD);
    }
}

/// RFC 3339, in UTC.
fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}

fn changes(before: &[Report], now: &[Report], time: &str) -> Vec<Event> {
    let mut log = Log {
        time,
        device: "",
        events: Vec::new(),
    };
    for old in before {
        if now.iter().all(|new| new.device != old.device) {
            log.device = &old.device;
            log.add("device_removed", None, "destroyed".into());
        }
    }
    for new in now {
        log.device = &new.device;
        log.device(before.iter().find(|old| old.device == new.device), new);
    }
    log.events
}

/// A donor that is still being tried may never be added.
fn members(report: &Report) -> impl Iterator<Item = &Store> {
    let is_on_trial = |s: &Store| s.state == State::Unreachable && s.domain.is_empty();
    report.stores().filter(move |store| !is_on_trial(store))
}

struct Log<'a> {
    time: &'a str,
    device: &'a str,
    events: Vec<Event>,
}

impl Log<'_> {
    fn add(&mut self, event: &'static str, store: Option<&Store>, message: String) {
        self.events.push(Event {
            schema: SCHEMA,
            time: self.time.into(),
            device: self.device.into(),
            event,
            donor: store.map(|store| store.name.clone()),
            address: store.map(|store| store.address.clone()),
            from: None,
            to: None,
            message: store.map_or(message.clone(), |store| format!("{} {message}", store.name)),
        });
    }

    /// Adds an event if a state has changed, or is seen for the first time.
    fn change<T: Named>(
        &mut self,
        event: &'static str,
        store: Option<&Store>,
        (from, to): (Option<T>, T),
        message: String,
    ) {
        if from != Some(to) {
            self.add(event, store, message);
            if let Some(added) = self.events.last_mut() {
                (added.from, added.to) = (from.map(T::name), Some(to.name()));
            }
        }
    }

    fn device(&mut self, old: Option<&Report>, new: &Report) {
        if old.is_none() {
            let message = format!("exists, with the policy {}", new.policy);
            self.add("device_added", None, message);
        }
        let earlier = || old.into_iter().flat_map(members);
        for store in members(new) {
            self.store(earlier().find(|s| s.address == store.address), store);
        }
        for gone in earlier().filter(|s| members(new).all(|other| other.address != s.address)) {
            self.add("donor_removed", Some(gone), "is removed".into());
        }
        let message = format!("{}: {}", new.health_in_words(), new.summary);
        self.change("health", None, (old.map(|o| o.health), new.health), message);

        self.setup(old.map(|old| &old.setup), new);

        let was = old.map_or(Activity::Idle, |old| old.repair.activity);
        let message = match new.repair.activity {
            Activity::Idle => format!("{} has ended", was.name()),
            activity => format!("{} has begun", activity.name()),
        };
        self.change("repair", None, (Some(was), new.repair.activity), message);
        let was = old.map(|old| old.disk_reason);
        if let Some(state) = status::on_disk(new) {
            let message = format!("the fallback disk has {state}");
            self.change("disk", None, (was, new.disk_reason), message);
        }
        let lost = old.map_or(0, |old| new.counters.lost.saturating_sub(old.counters.lost));
        if lost > 0 {
            self.add("pages_lost", None, format!("has lost {}", pages(lost)));
        }
    }

    fn setup(&mut self, old: Option<&Setup>, new: &Report) {
        let (swap, missing) = (&new.setup.swap, &new.setup.missing_donors);
        if let Some(words) = swap.in_words(new.size_bytes) {
            let states = (old.map(|old| old.swap.state), swap.state);
            self.change("swap", None, states, format!("swap: {words}"));
        }
        let before = old.map_or(&[][..], |old| &old.missing_donors);
        for donor in missing {
            if before.iter().all(|other| other.name != donor.name) {
                self.add("donor_missing", None, donor.in_words());
                if let Some(added) = self.events.last_mut() {
                    (added.donor, added.address) =
                        (Some(donor.name.clone()), donor.address.clone());
                }
            }
        }
    }

    fn ailment(&mut self, was: Option<Ailment>, new: &Store) {
        let message = match (new.ailment.and(new.diagnosis.as_ref()), was) {
            (Some(why), _) => format!("is unwell: {why}"),
            (None, Some(was)) => format!("no longer has the ailment {}", was.name()),
            (None, None) => return,
        };
        let (from, to) = (was.unwrap_or_default(), new.ailment.unwrap_or_default());
        self.change("donor_ailment", Some(new), (Some(from), to), message);
    }

    fn store(&mut self, old: Option<&Store>, new: &Store) {
        let (store, state) = (Some(new), new.state.name());
        let Some(old) = old else {
            let message = format!("is added, and is {state}");
            self.change("donor_added", store, (None, new.state), message);
            return self.ailment(None, new);
        };
        let mut was = old.state;
        if new.outages > old.outages && old.problem.is_none() && new.problem.is_none() {
            // It went and came back between two looks.
            was = State::Unreachable;
            let message = "was unreachable for a moment".into();
            self.change("donor_state", store, (Some(old.state), was), message);
        }
        let message = match new.trouble() {
            Some(why) => format!("is {}: {why}", new.state.in_words()),
            None => format!("is {}", new.state.in_words()),
        };
        self.change("donor_state", store, (Some(was), new.state), message);
        self.ailment(old.ailment, new);
        if old.problem.is_none() && new.problem.is_none() {
            let transports = (Some(old.transport), new.transport);
            let message = format!("is reached by {}", new.transport.name().to_uppercase());
            self.change("donor_transport", store, transports, message);
        }
        if new.restarts > old.restarts {
            let message = "has come back without its pages".into();
            self.add("donor_restarted", store, message);
        }
        if new.corrupt > old.corrupt {
            let message = format!("has returned {} altered", pages(new.corrupt - old.corrupt));
            self.add("donor_corrupt", store, message);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{fail, hostile_report, is_harmless, report};
    use rmp_proto::abi::Health;
    use std::time::{Duration, UNIX_EPOCH};

    fn told(before: &[Report], now: &[Report]) -> Vec<String> {
        let word = |e: &Event| format!("{} {}", e.event, e.to.unwrap_or("-"));
        changes(before, now, "").iter().map(word).collect()
    }

    #[test]
    fn each_change_is_told_once_even_if_it_is_over() {
        let calm = [report(|_, _| {})];
        let start = [
            "device_added -",
            "donor_added up",
            "donor_added up",
            "health healthy",
        ];
        assert_eq!(told(&[], &calm), start);
        assert!(told(&calm, &calm).is_empty());
        let troubled = [report(|device, donors| {
            device.status.condition.health = Health::Degraded;
            device.status.condition.activity = Activity::Rebuilding;
            (
                donors[0].status.condition.outages,
                donors[0].status.condition.restarts,
            ) = (1, 1);
            donors.pop();
        })];
        let expected = [
            "donor_state unreachable",
            "donor_state up",
            "donor_restarted -",
            "donor_removed -",
            "health degraded",
            "repair rebuilding",
        ];
        assert_eq!(told(&calm, &troubled), expected);
        assert_eq!(told(&troubled, &[]), ["device_removed -"]);
    }

    #[test]
    fn a_peers_names_stay_text() {
        let event = &changes(&[], &[hostile_report()], "")[1];
        assert!(is_harmless(&event.message) && is_harmless(event.donor.as_ref().unwrap()));
    }

    #[test]
    fn times_are_utc() {
        let time = UNIX_EPOCH + Duration::from_millis(951_782_400_007);
        assert_eq!(timestamp(time), "2000-02-29T00:00:00.007Z");
    }

    #[test]
    fn an_ailment_is_told_when_it_begins_changes_and_ends() {
        let sick = |ailment| [report(|_, donors| fail(&mut donors[0], ailment))];
        let (calm, slow, wrong) = (
            [report(|_, _| {})],
            sick(Ailment::Sluggish),
            sick(Ailment::Corrupt),
        );
        assert_eq!(
            told(&calm, &slow),
            ["donor_state failing", "donor_ailment sluggish"]
        );
        assert!(changes(&calm, &slow, "")[0]
            .message
            .contains("failing: it takes over"));
        assert_eq!(told(&slow, &wrong), ["donor_ailment corrupt"]);
        assert!(told(&wrong, &wrong).is_empty());
        assert_eq!(
            told(&wrong, &calm),
            ["donor_state up", "donor_ailment none"]
        );
        assert!(told(&[], &wrong).contains(&"donor_ailment corrupt".into()));
    }

    #[test]
    fn a_swapoff_and_a_missing_donor_are_told_once() {
        let troubled = || {
            let mut setup = Setup::default();
            setup.swap.state = crate::system::swap::State::TurnedOff;
            let late = crate::discovery::missing::Missing::new("late", None, "no such name");
            setup.missing_donors.push(late);
            [report(|_, _| {}).with(setup)]
        };
        let events = changes(&[report(|_, _| {})], &troubled(), "");
        let told = Vec::from_iter(events.iter().map(|it| (it.event, it.to)));
        assert_eq!(
            told,
            [("swap", Some("turned_off")), ("donor_missing", None)]
        );
        assert!(changes(&troubled(), &troubled(), "").is_empty());
    }
}
