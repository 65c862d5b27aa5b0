// SPDX-License-Identifier: MIT OR GPL-2.0

//! Getting all of a name's records, and telling whether that has worked.
//!
//! Consul shuffles its records for each answer. Over UDP it then keeps three, or with EDNS as many
//! as fit, and does not mark the answer as truncated. Over TCP it keeps all, but a forwarder may
//! take the question on by UDP, or answer from its cache.

use super::answer::{Answer, Record};

/// What Consul keeps of an answer over plain UDP.
pub const CUT: usize = 3;
/// Three random records of four are the same in this many answers once in 16,384 times.
const SAMPLES: usize = 8;
/// Once answers have differed, the search ends when this many in a row bring nothing new.
const FRUITLESS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Udp,
    Tcp,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Found<T> {
    pub records: Vec<T>,
    /// Otherwise, the lack of a record means nothing.
    pub is_whole: bool,
}

/// Completes an answer that came over UDP. `ask` repeats the question, and gives up in time.
pub fn gather(
    name: &str,
    first: Answer,
    mut ask: impl FnMut(Via) -> Option<Answer>,
) -> Found<Record> {
    if first.records.len() < 2 && !first.is_truncated {
        return Found {
            records: first.records,
            is_whole: true,
        };
    }
    let (via, best) = match ask(Via::Tcp) {
        Some(answer) => (Via::Tcp, answer),
        None => (Via::Udp, first),
    };
    let (size, mut records) = (best.records.len(), best.records);
    let (mut differ, mut fruitless) = (false, 0);
    while fruitless < if differ { FRUITLESS } else { SAMPLES - 1 } {
        let Some(next) = ask(via) else { break };
        let known = records.len();
        differ |= next.records.len() != size;
        for record in next.records {
            if !records.contains(&record) {
                records.push(record);
            }
        }
        differ |= records.len() > known;
        fruitless = if records.len() > known {
            0
        } else {
            fruitless + 1
        };
    }
    let is_second_hand = !best.is_authoritative;
    let is_unconfirmed = via == Via::Udp || (is_second_hand && fruitless < SAMPLES - 1);
    // Repeats from a cache prove nothing. Other servers than Consul mark what they cut.
    let is_cached_sample =
        is_second_hand && best.is_cacheable && size >= CUT && name.ends_with(".consul");
    let may_be_cut = best.is_truncated || differ || is_cached_sample;
    Found {
        records,
        is_whole: !(may_be_cut || (size == CUT && is_unconfirmed)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(hosts: impl IntoIterator<Item = u8>) -> Answer {
        let record = |host| Record::Ip([192, 0, 2, host].into());
        Answer {
            records: hosts.into_iter().map(record).collect(),
            ..Answer::default()
        }
    }

    /// How many records are found, and whether those are taken for all.
    fn outcome(name: &str, first: Answer, ask: impl FnMut(Via) -> Option<Answer>) -> (usize, bool) {
        let found = gather(name, first, ask);
        (found.records.len(), found.is_whole)
    }

    #[test]
    fn one_host_is_asked_for_once() {
        assert_eq!(outcome("a", answer([1]), |_| panic!()), (1, true));
    }

    #[test]
    fn samples_add_up_and_are_never_taken_for_the_whole() {
        for size in 2..7 {
            let mut turn = 0;
            let sample = |_| {
                turn += 1;
                Some(answer((0..size).map(|host| (host + turn / 4) % 7)))
            };
            assert_eq!(outcome("a", answer(0..size), sample), (7, false));
        }
    }

    #[test]
    fn three_records_need_tcp_and_either_the_source_or_repeats() {
        let without_tcp = |size| move |via| (via == Via::Udp).then(|| answer(0..size));
        assert_eq!(outcome("a", answer(0..3), without_tcp(3)), (3, false));
        assert_eq!(outcome("a", answer(0..4), without_tcp(4)), (4, true));
        assert_eq!(
            outcome("a", answer(0..3), |_| Some(answer(0..3))),
            (3, true)
        );
        for is_authoritative in [false, true] {
            let mut only = Some(Answer {
                is_authoritative,
                ..answer(0..3)
            });
            let found = outcome("a", answer(0..3), |_| only.take());
            assert_eq!(found, (3, is_authoritative));
        }
    }

    #[test]
    fn a_truncated_answer_and_a_cached_one_of_consul_are_not_whole() {
        let truncated = Answer {
            is_truncated: true,
            ..answer([1])
        };
        assert_eq!(outcome("a", truncated, |_| None), (1, false));
        let cached = Answer {
            is_cacheable: true,
            ..answer(0..5)
        };
        for (name, is_whole) in [("rmp.service.consul", false), ("pool.example", true)] {
            let found = outcome(name, cached.clone(), |_| Some(cached.clone()));
            assert_eq!(found, (5, is_whole));
        }
    }
}
