// SPDX-License-Identifier: MIT OR GPL-2.0

//! The bytes of every message. Old and new programs must understand each other, so a vector here
//! may grow as docs/protocol.md allows, and must otherwise never change.

use rmp_proto::{Text, Wire};

/// A value, and its bytes in the notation of [`bytes`].
type Vector<T> = (T, String);

/// A record's vector. Its fields stand in the order of the encoding, each with a value and its
/// bytes, or with a vector of its own.
macro_rules! record {
    ($name:ident { $($field:ident: $value:expr $(=> $bytes:literal)?,)* }) => {{
        $(let $field = ($value $(, $bytes)?,);)*
        $(let $field = $crate::Field::vector($field);)*
        ($name { $($field: $field.0,)* }, [$($field.1),*].join(" "))
    }};
}

trait Field<T> {
    fn vector(self) -> Vector<T>;
}

impl<T> Field<T> for (T, &str) {
    fn vector(self) -> Vector<T> {
        (self.0, self.1.into())
    }
}

impl<T> Field<T> for (Vector<T>,) {
    fn vector(self) -> Vector<T> {
        self.0
    }
}

mod abi;
mod wire;

/// Words of hexadecimal digits. `ab*4` repeats a word, and `ab/4` fills it with zeros to a length.
fn bytes(text: &str) -> Vec<u8> {
    let word = |word: &str| {
        let (digits, count) = word.split_at(word.find(['*', '/']).unwrap_or(word.len()));
        let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
        let mut bytes: Vec<_> = (0..digits.len()).step_by(2).map(byte).collect();
        match count.split_at_checked(1) {
            Some(("*", count)) => bytes = bytes.repeat(count.parse().unwrap()),
            Some((_, count)) => bytes.resize(count.parse().unwrap(), 0),
            None => {}
        }
        bytes
    };
    text.split_whitespace().flat_map(word).collect()
}

#[track_caller]
fn pin<T: Wire + PartialEq>((value, text): (T, impl AsRef<str>)) {
    let (expected, mut encoded) = (bytes(text.as_ref()), vec![0xee; T::SIZE]);
    value.put(&mut &mut encoded[..]);
    assert_eq!(encoded, expected);
    assert!(T::decode(&expected).is_ok_and(|decoded| decoded == value));
}

/// These are all of a type's codes, and they count up from `first`.
#[track_caller]
fn codes<T: Wire + PartialEq + Copy>(first: u8, all: &[T]) {
    for code in 0..=u8::MAX {
        let expected = code
            .checked_sub(first)
            .and_then(|index| all.get(usize::from(index)));
        assert!(T::decode(&[code]).ok().as_ref() == expected, "code {code}");
        expected.inspect(|&&value| pin((value, format!("{code:02x}"))));
    }
}

fn ab<const N: usize>() -> Vector<Text<N>> {
    (Text::new("ab").unwrap(), format!("6162/{N}"))
}
