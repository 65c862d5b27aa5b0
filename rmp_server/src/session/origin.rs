// SPDX-License-Identifier: MIT OR GPL-2.0

//! Tells a machine that has started afresh from a clone of it, and from a donor that poses as it.
//! In doubt it is another machine, which costs only memory until `forget-after`.

use rmp_config::Hmac;
use rmp_proto::{ownership::RebootToken, Crypto, Tag, Text};
use std::net::IpAddr;

/// What is known of the machine behind a control connection, beyond the identity that it claims.
#[derive(Clone, Copy)]
pub struct Origin {
    pub address: IpAddr,
    pub name: Text<64>,
    pub token: RebootToken,
}

impl Origin {
    pub fn has_token(&self) -> bool {
        !Hmac::equal(&self.token.tag, &Tag::default())
    }

    /// Whether this is the machine that was last seen as `earlier`.
    pub fn succeeds(&self, earlier: &Self) -> bool {
        let is_in_its_place = (self.address, self.name) == (earlier.address, earlier.name);
        if !earlier.has_token() {
            return is_in_its_place;
        }
        Hmac::equal(&self.token.tag, &earlier.token.tag)
            && (is_in_its_place || earlier.token.has_serial)
    }
}

#[test]
fn only_a_token_that_hardware_went_into_is_good_from_another_place() {
    let origin = |host: u8, name, tag, has_serial| Origin {
        address: [10, 0, 0, host].into(),
        name: Text::new(name).unwrap(),
        token: RebootToken {
            tag: [tag; 32],
            has_serial,
        },
    };
    let [released, weak, strong] =
        [(0, false), (7, false), (7, true)].map(|(tag, serial)| origin(1, "a", tag, serial));
    for (later, expected) in [
        (origin(1, "a", 7, false), [true, true, true]),
        (origin(2, "a", 7, true), [false, false, true]),
        (origin(1, "b", 7, true), [false, false, true]),
        (origin(1, "a", 8, true), [true, false, false]),
        (origin(1, "a", 0, true), [true, false, false]),
        (origin(2, "a", 0, true), [false, false, false]),
    ] {
        let verdicts = [released, weak, strong].map(|earlier| later.succeeds(&earlier));
        assert_eq!(verdicts, expected);
    }
}
