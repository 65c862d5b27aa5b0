// SPDX-License-Identifier: MIT OR GPL-2.0

//! Donors that are listed, but that a device lacks.
//!
//! The module knows nothing of them. Whatever tries to add them leaves a record, so that a status
//! needs neither the device's file nor a name server.

use crate::discovery::{plan::Plan, roster::Roster};
use crate::system::{device::Device, records};
use crate::views::report::Store;
use rmp_config::plain;
use serde::Serialize;
use std::{fmt, net::SocketAddr};

/// Leaves room for an address in a file's name.
const NAME_BYTES: usize = 180;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Missing {
    /// As it is listed, or `donors-file` for what a mistake there hides.
    pub name: String,
    /// Unless the look-up failed.
    pub address: Option<String>,
    /// A cause and, after a semicolon, the next step.
    pub problem: String,
}

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot add {}: {}", self.name, self.problem)
    }
}

fn start(text: &str, bytes: usize) -> &str {
    let end = (0..=bytes).rfind(|&end| text.is_char_boundary(end));
    &text[..end.unwrap_or(0)]
}

impl Missing {
    pub fn new(name: &str, at: Option<SocketAddr>, problem: &str) -> Self {
        Self {
            name: name.into(),
            address: at.map(|at| at.to_string()),
            problem: problem.into(),
        }
    }

    /// The name and the target of a link. If the problem is too long, the next step goes first.
    fn to_record(&self) -> (String, String) {
        let address = self.address.as_deref().unwrap_or_default();
        let problem = match self.problem.split_once("; ") {
            Some((cause, _)) if self.problem.len() > records::LONGEST => cause,
            _ => &self.problem,
        };
        (
            format!("{} {address}", start(&self.name, NAME_BYTES)),
            start(problem, records::LONGEST).into(),
        )
    }

    fn from_record((key, problem): (String, String)) -> Option<Self> {
        let (name, address) = key.split_once(' ')?;
        Some(Self {
            name: plain(name),
            address: (!address.is_empty()).then(|| plain(address)),
            problem: plain(&problem),
        })
    }

    /// It has a next step even if the record had no room for one.
    pub fn in_words(&self) -> String {
        let next = match self.problem.contains("; ") {
            true => "",
            false => "; see `rmpctl doctor`",
        };
        format!(
            "{} is listed, but missing: {}{next}",
            self.name, self.problem
        )
    }

    /// Whether it has become this donor since the record was made.
    pub fn is(&self, donor: &Store) -> bool {
        donor.name == self.name || self.address.as_ref() == Some(&donor.address)
    }
}

/// Records how an attempt to add the listed donors has ended, and says why each could not be added.
pub fn record(device: &Device, roster: &Roster, plan: &Plan, failures: &[Missing]) -> Vec<String> {
    let refused = || plan.missing.iter().chain(failures);
    let all = refused().chain(&roster.unresolved).map(Missing::to_record);
    let unrecorded = records::set_missing(device.number, &all.collect()).err();
    let said = refused().map(Missing::to_string);
    said.chain(unrecorded.map(|why| why.to_string())).collect()
}

/// In the order of their names.
pub fn recorded(device: &Device) -> Vec<Missing> {
    let all = records::missing(device.number).into_iter();
    all.filter_map(Missing::from_record).collect()
}

#[test]
fn a_record_keeps_the_cause_and_stays_short() {
    let again = |one: &Missing| Missing::from_record(one.to_record()).unwrap();
    let short = Missing::new("a:7", "[::1]:7".parse().ok(), "refused; start it");
    assert_eq!(again(&short), short);
    let long = "é".repeat(300);
    let wordy = again(&Missing::new("a:7", None, &format!("refused; {long}")));
    assert!(wordy.in_words().ends_with(": refused; see `rmpctl doctor`"));
    assert_eq!(wordy.address, None);
    let (name, target) = Missing::new(&long, None, &long).to_record();
    assert!(name.len() < 256 && target.len() <= records::LONGEST);
}
