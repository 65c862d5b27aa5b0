// SPDX-License-Identifier: GPL-2.0

//! The kernel's cryptography and checksums.

use super::{page::OwnedPage, page::Page, shim};
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use rmp_pager::Seal;
use rmp_proto::{abi, Crypto, Key, Tag, Wire};

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    // SAFETY: The array has that many bytes.
    unsafe { shim::rmp_random(bytes.as_mut_ptr(), N) };
    bytes
}

/// A value that is wiped when it is dropped.
///
/// # Invariants
///
/// It is initialised until then.
pub(crate) struct Wiped<T: Copy>(MaybeUninit<T>);

impl<T: Copy> Wiped<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(MaybeUninit::new(value))
    }
}

impl<T: Copy> Deref for Wiped<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the type's invariant.
        unsafe { self.0.assume_init_ref() }
    }
}

impl<T: Copy> DerefMut for Wiped<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the type's invariant.
        unsafe { self.0.assume_init_mut() }
    }
}

impl<T: Copy> Drop for Wiped<T> {
    fn drop(&mut self) {
        // SAFETY: It has that many bytes, and is never read again.
        unsafe { shim::rmp_wipe(self.0.as_mut_ptr().cast(), size_of::<T>()) }
    }
}

/// [`Hmac`] works while this lives. Otherwise it may warn, and give tags that match nothing.
pub(crate) struct HmacEngine(());

impl HmacEngine {
    pub(crate) fn start() -> Result<Self> {
        // SAFETY: It has no preconditions.
        to_result(unsafe { shim::rmp_hmac_start() }).map(Self)
    }
}

impl Drop for HmacEngine {
    fn drop(&mut self) {
        // SAFETY: It has no preconditions.
        unsafe { shim::rmp_hmac_stop() }
    }
}

/// Its caller must be free to sleep.
pub(crate) struct Hmac;

impl Crypto for Hmac {
    fn hmac<const N: usize>(key: &Key, parts: &[&[u8]; N]) -> Tag {
        let spans = parts.map(|part| shim::rmp_span {
            base: part.as_ptr().cast(),
            len: part.len(),
        });
        let mut tag = Tag::default();
        // SAFETY: The key and the tag have 32 bytes, and the spans are of live slices.
        unsafe { shim::rmp_hmac(key.as_ptr(), spans.as_ptr(), N, tag.as_mut_ptr()) };
        tag
    }

    fn equal(a: &Tag, b: &Tag) -> bool {
        // SAFETY: Both have 32 bytes.
        unsafe { shim::rmp_tags_equal(a.as_ptr(), b.as_ptr()) }
    }
}

/// Counts the times that this virtual machine has been restored from a snapshot, or cloned.
///
/// # Invariants
///
/// The pointer came from `rmp_restores_new`, and this value owns it.
pub(crate) struct Restores(NonNull<shim::rmp_restores>);

// SAFETY: It is an atomic, which any thread may read or free.
unsafe impl Send for Restores {}
// SAFETY: As above.
unsafe impl Sync for Restores {}

impl Restores {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: It has no preconditions.
        let restores = NonNull::new(unsafe { shim::rmp_restores_new() });
        restores.map(Self).ok_or(ENOMEM)
    }

    pub(crate) fn count(&self) -> u32 {
        // SAFETY: It is valid by the type's invariant.
        unsafe { shim::rmp_restores_count(self.0.as_ptr()) }
    }
}

impl Drop for Restores {
    fn drop(&mut self) {
        // SAFETY: This value owns it.
        unsafe { shim::rmp_restores_free(self.0.as_ptr()) }
    }
}

type PageTag = [u8; 16];

/// The random keys of an encrypted device. A restored machine seals pages under a new one.
///
/// # Invariants
///
/// `keys` came from `rmp_keys_new`, and this value owns it.
pub(crate) struct Cipher {
    keys: *mut shim::rmp_keys,
}

// SAFETY: The shim lets any thread use the keys, and free them.
unsafe impl Send for Cipher {}
// SAFETY: As above.
unsafe impl Sync for Cipher {}

impl Cipher {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: It has no preconditions.
        let keys = from_err_ptr(unsafe { shim::rmp_keys_new() })?;
        Ok(Self { keys })
    }

    /// Whether there have been too many restores, so that sealing a page would repeat a nonce.
    pub(crate) fn is_spent(&self) -> bool {
        // SAFETY: The keys are valid by the type's invariant.
        unsafe { shim::rmp_keys_are_spent(self.keys) }
    }

    /// What the next page would be sealed with.
    pub(crate) fn kind(&self) -> abi::Cipher {
        // SAFETY: The keys are valid by the type's invariant.
        match unsafe { shim::rmp_keys_use_aes(self.keys) } {
            true => abi::Cipher::AesGcm,
            false => abi::Cipher::ChaChaPoly,
        }
    }

    /// Encrypts a page, which its owner may be changing. The caller is a task with interrupts on.
    pub(crate) fn seal(&self, into: &OwnedPage, from: &Page, slot: u32) -> Seal {
        let (into, from, mut tag) = (into.source(), from.source(), PageTag::default());
        // SAFETY: The keys and the pages are valid, the one that changes is the driver's own, and
        // the tag has 16 bytes.
        let nonce =
            unsafe { shim::rmp_page_encrypt(self.keys, into, from, slot, tag.as_mut_ptr()) };
        let mut seal = Seal::default();
        let out = &mut &mut seal[..];
        nonce.put(out);
        tag.put(out);
        seal
    }

    /// Decrypts a page, and returns whether it is the one that was sealed. If not, it leaves zeros.
    /// `from` may be `into`. The context is as for [`checksum`].
    pub(crate) fn open(&self, into: &Page, from: &Page, slot: u32, seal: &Seal) -> bool {
        let input = &mut &seal[..];
        let (Ok(nonce), Ok(tag)) = (u64::take(input), PageTag::take(input)) else {
            return false;
        };
        let (Some(into), Some(from)) = (into.target(), from.target()) else {
            return false;
        };
        // SAFETY: The keys are valid, both pages may be changed, and the tag has 16 bytes.
        unsafe { shim::rmp_page_decrypt(self.keys, into, from, slot, nonce, tag.as_ptr()) }
    }
}

impl Drop for Cipher {
    fn drop(&mut self) {
        // SAFETY: This value owns the keys.
        unsafe { shim::rmp_keys_free(self.keys) }
    }
}

/// A checksum that is linear, as the pager needs. With a cipher it is keyed, so that a donor cannot
/// make a change that passes it, and would then be found only when it is too late to repair.
///
/// With a cipher, interrupts must be on and the vector registers free, as they are in a task or in
/// [`Listener::arrived`](super::net::Listener::arrived). Elsewhere it may warn, and be wrong.
pub(crate) fn checksum(cipher: Option<&Cipher>, page: &Page) -> u32 {
    match cipher {
        // SAFETY: The keys and the page are valid.
        Some(cipher) => unsafe { shim::rmp_page_hash(cipher.keys, page.source()) },
        // SAFETY: The page is valid.
        None => unsafe { shim::rmp_page_crc(page.source()) },
    }
}
