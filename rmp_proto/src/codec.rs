// SPDX-License-Identifier: MIT OR GPL-2.0

//! Fixed-size, little-endian encoding without padding, and macros that derive it.

use core::fmt;

/// Bytes that are not a valid encoding. It holds the name of the thing that was wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "invalid {}", self.0)
    }
}

impl core::error::Error for Malformed {}

/// A value with an encoding of fixed size.
pub trait Wire: Sized {
    /// Bytes in the encoding.
    const SIZE: usize;

    /// Writes the value at the front of `out` and advances it. What does not fit is left out.
    fn put(&self, out: &mut &mut [u8]);

    /// Reads a value from the front of `input` and advances it.
    fn take(input: &mut &[u8]) -> Result<Self, Malformed>;

    /// Reads a value from the front of `bytes`.
    #[inline]
    fn decode(mut bytes: &[u8]) -> Result<Self, Malformed> {
        Self::take(&mut bytes)
    }

    /// The encoding, followed by zeros. It does not compile unless `N` is at least `SIZE`.
    #[inline]
    fn encode<const N: usize>(&self) -> [u8; N] {
        const { assert!(N >= Self::SIZE) };
        let mut bytes = [0; N];
        self.put(&mut &mut bytes[..]);
        bytes
    }
}

impl<const N: usize> Wire for [u8; N] {
    const SIZE: usize = N;

    #[inline]
    fn put(&self, out: &mut &mut [u8]) {
        if let Some((front, rest)) = core::mem::take(out).split_first_chunk_mut() {
            *front = *self;
            *out = rest;
        }
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let (front, rest) = input.split_first_chunk().ok_or(Malformed("length"))?;
        *input = rest;
        Ok(*front)
    }
}

macro_rules! integers {
    ($($int:ty),*) => {$(
        impl Wire for $int {
            const SIZE: usize = size_of::<$int>();

            #[inline]
            fn put(&self, out: &mut &mut [u8]) {
                self.to_le_bytes().put(out)
            }

            #[inline]
            fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
                Wire::take(input).map(Self::from_le_bytes)
            }
        }
    )*};
}
integers!(u8, u16, u32, u64);

impl Wire for bool {
    const SIZE: usize = 1;

    #[inline]
    fn put(&self, out: &mut &mut [u8]) {
        u8::from(*self).put(out)
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        match u8::take(input)? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(Malformed("flag")),
        }
    }
}

/// A struct that is encoded as its fields, in order.
macro_rules! record {
    ($(#[$meta:meta])* pub struct $name:ident {
        $($(#[$field_meta:meta])* pub $field:ident: $type:ty,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)*
        }

        impl $crate::Wire for $name {
            const SIZE: usize = 0 $(+ <$type as $crate::Wire>::SIZE)*;

            #[inline]
            fn put(&self, out: &mut &mut [u8]) {
                $($crate::Wire::put(&self.$field, out);)*
            }

            #[inline]
            fn take(input: &mut &[u8]) -> Result<Self, $crate::Malformed> {
                Ok(Self { $($field: $crate::Wire::take(input)?,)* })
            }
        }
    };
}

/// An enum that is encoded as one byte.
macro_rules! code {
    ($(#[$meta:meta])* pub enum $name:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $value:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_meta])* $variant = $value,)*
        }

        impl $crate::Wire for $name {
            const SIZE: usize = 1;

            #[inline]
            fn put(&self, out: &mut &mut [u8]) {
                $crate::Wire::put(&(*self as u8), out)
            }

            #[inline]
            fn take(input: &mut &[u8]) -> Result<Self, $crate::Malformed> {
                match <u8 as $crate::Wire>::take(input)? {
                    $($value => Ok(Self::$variant),)*
                    _ => Err($crate::Malformed(stringify!($name))),
                }
            }
        }
    };
}

/// A struct that is encoded as attributes, each a tag, a length and that many bytes, until a tag of 0.
/// A reader skips those that it cannot decode, and takes the default for those that it misses.
macro_rules! attributes {
    ($(#[$meta:meta])* pub struct $name:ident {
        $($(#[$field_meta:meta])* $tag:literal => $field:ident: $type:ty,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)*
        }

        impl $crate::Wire for $name {
            const SIZE: usize = 2 $(+ 4 + <$type as $crate::Wire>::SIZE)*;

            fn put(&self, out: &mut &mut [u8]) {
                $(
                    <u16 as $crate::Wire>::put(&$tag, out);
                    $crate::Wire::put(&(<$type as $crate::Wire>::SIZE as u16), out);
                    $crate::Wire::put(&self.$field, out);
                )*
                $crate::Wire::put(&0u16, out);
            }

            fn take(input: &mut &[u8]) -> Result<Self, $crate::Malformed> {
                let mut all = Self::default();
                while let Some((tag, bytes)) = $crate::codec::take_attribute(input) {
                    match tag {
                        $($tag => all.$field = $crate::Wire::decode(bytes).unwrap_or_default(),)*
                        _ => {}
                    }
                }
                Ok(all)
            }
        }
    };
}

/// The next attribute's tag and bytes, unless the list ends or was cut short here.
pub(crate) fn take_attribute<'a>(input: &mut &'a [u8]) -> Option<(u16, &'a [u8])> {
    let tag = u16::take(input).ok().filter(|&tag| tag != 0)?;
    let len = u16::take(input).ok()?;
    let (bytes, rest) = input.split_at_checked(len.into())?;
    *input = rest;
    Some((tag, bytes))
}

/// An enum that is encoded as a kind byte, then that variant's fields, then zeros up to `$size`.
macro_rules! message {
    ($(#[$meta:meta])* pub enum $name:ident in $size:ident {
        $($(#[$variant_meta:meta])* $kind:literal => $variant:ident $({
            $($(#[$field_meta:meta])* $field:ident: $type:ty,)*
        })?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_meta])* $variant $({ $($(#[$field_meta])* $field: $type,)* })?,)*
        }

        $($(const _: () = assert!(0 $(+ <$type as $crate::Wire>::SIZE)* < $size);)?)*

        impl $crate::Wire for $name {
            const SIZE: usize = $size;

            fn put(&self, out: &mut &mut [u8]) {
                let mut body = [0u8; $size];
                let cursor = &mut &mut body[..];
                match self {
                    $(Self::$variant $({ $($field,)* })? => {
                        <u8 as $crate::Wire>::put(&$kind, cursor);
                        $($($crate::Wire::put($field, cursor);)*)?
                    })*
                }
                $crate::Wire::put(&body, out)
            }

            fn take(input: &mut &[u8]) -> Result<Self, $crate::Malformed> {
                let body: [u8; $size] = $crate::Wire::take(input)?;
                let cursor = &mut &body[..];
                match <u8 as $crate::Wire>::take(cursor)? {
                    $($kind => Ok(Self::$variant $({ $($field: $crate::Wire::take(cursor)?,)* })?),)*
                    _ => Err($crate::Malformed(stringify!($name))),
                }
            }
        }
    };
}
