// SPDX-License-Identifier: MIT OR GPL-2.0

//! A Differentiated Services code point, as an operator writes it.

use rmp_proto::abi::MAX_DSCP;
use serde::Deserialize;
use std::str::FromStr;

/// A number, or a standard name such as `ef`. Zero marks nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub struct Dscp(pub u8);

fn by_name(name: &str) -> Option<u8> {
    match *name.to_ascii_lowercase().as_bytes() {
        [b'e', b'f'] => Some(46),
        [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') * 8),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Some((class - b'0') * 8 + (drop - b'0') * 2)
        }
        _ => None,
    }
}

impl FromStr for Dscp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let number = text.parse().ok().filter(|&number| number <= MAX_DSCP);
        number.or_else(|| by_name(text)).map(Self).ok_or_else(|| {
            format!(
                "'{text}' is not a DSCP; choose from 0 to {MAX_DSCP}, or ef, cs0 to cs7, or af11 to af43"
            )
        })
    }
}

impl TryFrom<serde_json::Value> for Dscp {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        value.as_str().unwrap_or(&value.to_string()).parse()
    }
}

#[test]
fn numbers_and_names() {
    let names = [("EF", 46), ("cs6", 48), ("af11", 10), ("af43", 38)];
    for (text, number) in [("0", 0), (" 63 ", 63)].into_iter().chain(names) {
        assert_eq!(text.parse(), Ok(Dscp(number)), "{text}");
    }
    for text in ["", "64", "184", "-1", "4.5", "cs8", "af14", "af51", "é"] {
        assert!(text.parse::<Dscp>().is_err(), "{text}");
    }
}
