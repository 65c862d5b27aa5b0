// SPDX-License-Identifier: MIT OR GPL-2.0

//! A short list in a field of fixed size.

use crate::{Malformed, Wire};

/// Up to `N` items, where `N` is below 256. It is encoded as a count, then `N` items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct List<T, const N: usize> {
    len: u8,
    items: [T; N],
}

impl<T: Copy + Default, const N: usize> Default for List<T, N> {
    fn default() -> Self {
        const { assert!(N < 256) };
        Self {
            len: 0,
            items: [T::default(); N],
        }
    }
}

impl<T, const N: usize> List<T, N> {
    /// Adds an item, and returns whether there was room.
    pub fn push(&mut self, item: T) -> bool {
        let Some(place) = self.items.get_mut(usize::from(self.len)) else {
            return false;
        };
        *place = item;
        self.len += 1;
        true
    }
}

impl<T, const N: usize> core::ops::Deref for List<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        self.items.get(..self.len.into()).unwrap_or_default()
    }
}

impl<T: Wire + Copy + Default, const N: usize> Wire for List<T, N> {
    const SIZE: usize = 1 + N * T::SIZE;

    fn put(&self, out: &mut &mut [u8]) {
        self.len.put(out);
        self.items.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let (len, mut list) = (u8::take(input)?, Self::default());
        if usize::from(len) > N {
            return Err(Malformed("list length"));
        }
        for index in 0..N {
            let item = T::take(input)?;
            if index < len.into() {
                list.push(item);
            }
        }
        Ok(list)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_holds_no_more_than_its_size() {
        let mut list = List::<u16, 2>::default();
        assert_eq!([7, 8, 9].map(|item| list.push(item)), [true, true, false]);
        assert_eq!(list.encode::<5>(), [2, 7, 0, 8, 0]);
        assert_eq!(*List::<u16, 2>::decode(&[1, 7, 0, 8, 0]).unwrap(), [7]);
        assert!(List::<u16, 2>::decode(&[3, 7, 0, 8, 0]).is_err());
    }
}
