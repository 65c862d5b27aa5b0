// SPDX-License-Identifier: MIT OR GPL-2.0

//! Tells a machine that has started afresh from a clone of it, and from a donor that poses as it or
//! passes its calls on. In doubt it is another machine, which costs only memory until `forget-after`.

use rmp_proto::{ownership::RebootToken, Crypto, Tag, Text};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

/// What is known of the machine behind a control connection, beyond the identity that it claims.
#[derive(Clone, Copy)]
pub struct Origin {
    pub address: IpAddr,
    pub name: Text<64>,
    pub token: RebootToken,
    /// Where its call has arrived.
    pub local: Option<SocketAddr>,
    /// The address from which the session's owner last called through a NAT, before this call.
    pub former_nat: Option<IpAddr>,
}

impl Origin {
    pub fn has_token<C: Crypto>(&self) -> bool {
        !C::equal(&self.token.tag, &Tag::default())
    }

    /// Whether it has dialled an address of the daemon's own, and not that of a NAT or a proxy.
    fn is_direct(&self) -> bool {
        let dialled = &self.token.dialled;
        let dialled = (Ipv6Addr::from(dialled.ip).to_canonical(), dialled.port);
        (self.local).is_some_and(|at| (at.ip().to_canonical(), at.port()) == dialled)
    }

    /// The address from which this call or an earlier one has come through a NAT or a proxy.
    pub fn nat(&self) -> Option<IpAddr> {
        (!self.is_direct())
            .then_some(self.address)
            .or(self.former_nat)
    }

    /// Whether a session's owner may have been lured to another donor, which passes its calls on and
    /// could then change its pages. A daemon that was behind a NAT already may get a new address there.
    pub fn is_relayed(&self, earlier: &Self) -> bool {
        let has_moved = self.token.dialled != earlier.token.dialled;
        let is_same_nat = earlier.nat() == Some(self.address);
        has_moved && !self.is_direct() && !is_same_nat
    }

    /// Whether this is the machine that was last seen as `earlier`.
    pub fn succeeds<C: Crypto>(&self, earlier: &Self) -> bool {
        let is_in_its_place = (self.address, self.name) == (earlier.address, earlier.name);
        if !earlier.has_token::<C>() {
            return is_in_its_place;
        }
        C::equal(&self.token.tag, &earlier.token.tag)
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
            ..RebootToken::default()
        },
        local: None,
        former_nat: None,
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
        let verdicts =
            [released, weak, strong].map(|earlier| later.succeeds::<rmp_crypto::Hmac>(&earlier));
        assert_eq!(verdicts, expected);
    }
}
