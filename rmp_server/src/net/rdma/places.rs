// SPDX-License-Identifier: MIT OR GPL-2.0

//! The queue pairs of a client's shards, which come and go within one invitation.

use rmp_proto::handshake::MAX_QUEUES;

/// A pair replaces the last one in its place, so they stay few though their ends go unheard.
pub struct Places<P> {
    /// Each with the serial of the last pass for it.
    places: [(u32, Option<P>); MAX_QUEUES],
}

impl<P> Default for Places<P> {
    fn default() -> Self {
        Self {
            places: [const { (0, None) }; MAX_QUEUES],
        }
    }
}

impl<P> Places<P> {
    /// Uses up a pass and empties its place, unless it is used up already or names none.
    pub fn claim(&mut self, place: u8, serial: u32) -> Option<&mut Option<P>> {
        let place = (self.places.get_mut(usize::from(place))).filter(|it| serial > it.0)?;
        *place = (serial, None);
        Some(&mut place.1)
    }

    pub fn remove(&mut self, has_ended: impl Fn(&P) -> bool) {
        for (_, pair) in &mut self.places {
            pair.take_if(|pair| has_ended(pair));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::rc::Rc;

    #[test]
    fn a_pass_is_good_once_even_after_its_pair_has_ended() {
        let mut places = Places::default();
        assert!(places.claim(0, 0).is_none() && places.claim(MAX_QUEUES as u8, 1).is_none());
        *places.claim(0, 2).unwrap() = Some(());
        places.remove(|()| true);
        assert!(places.claim(0, 2).is_none() && places.claim(0, 1).is_none());
        assert!(places.claim(1, 2).is_some() && places.claim(0, 3).is_some());
    }

    #[test]
    fn a_client_never_has_more_pairs_than_places() {
        let (mut places, alive) = (Places::default(), Rc::new(()));
        for serial in 1..=100 {
            let place = serial as u8 % MAX_QUEUES as u8;
            *places.claim(place, serial).unwrap() = Some((serial, alive.clone()));
        }
        assert_eq!(Rc::strong_count(&alive), 1 + MAX_QUEUES);
        // The first was replaced long ago, so its end is no news.
        places.remove(|pair| pair.0 == 1 || pair.0 == 100);
        assert_eq!(Rc::strong_count(&alive), MAX_QUEUES);
    }
}
