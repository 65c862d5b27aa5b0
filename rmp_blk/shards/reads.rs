// SPDX-License-Identifier: GPL-2.0

//! A shard's bios, and the bounce pages of those that are not swap's.

use crate::limits::SHARD_BOUNCE_PAGES;
use crate::sys::block::{Bio, Extent};
use crate::sys::page::{OwnedPage, Page};
use crate::sys::{self, crypto, task, trace};
use crate::{device::Device, state::Kernel};
use core::borrow::Borrow;
use kernel::prelude::*;
use rmp_pager::{Lane, Micros, SHARD_REQUESTS};

/// A set of bounce pages.
type Bounces = u64;

struct Read {
    bio: Bio,
    filled: u8,
    bounces: Bounces,
    began: Micros,
    trace: trace::Request,
}

/// Where one page of a read arrives.
pub(super) struct Target {
    page: Page,
    /// The bio's, if that is a bounce page.
    own: Option<Page>,
    /// `None` if nothing wants it any longer.
    slot: Option<u32>,
}

impl Target {
    pub(super) fn scratch(page: &Page) -> Self {
        Self {
            page: page.clone(),
            own: None,
            slot: None,
        }
    }

    /// Checks the page that has arrived, and puts it in its bio. `None` if it is wrong.
    pub(super) fn deliver(&self, device: &Device) -> Option<()> {
        self.check(device, &self.page, self.own.as_ref())
    }

    /// The same for one that has landed in a queue pair's page, and so needs no bounce page.
    pub(super) fn deliver_from(&self, device: &Device, landed: &Page) -> Option<()> {
        self.check(device, landed, self.own.as_ref().or(Some(&self.page)))
    }

    /// `own` is the bio's page, unless that is where it has arrived.
    fn check(&self, device: &Device, arrived: &Page, own: Option<&Page>) -> Option<()> {
        let slot = self.slot?;
        let expected = device.atlas.expected(slot)?;
        // A tag says all that the keyed checksum would, and the pager finds out the rest.
        if let Some(cipher) = &device.cipher {
            let into = own.unwrap_or(arrived);
            return (cipher.open(into, arrived, slot, &expected.seal)).then_some(());
        }
        (crypto::checksum(None, arrived) == expected.checksum).then_some(())?;
        own.into_iter().for_each(|own| own.copy_from(arrived));
        Some(())
    }
}

impl Borrow<Page> for Target {
    fn borrow(&self) -> &Page {
        &self.page
    }
}

pub(super) type Host = Kernel<Target>;

pub(super) struct Reads {
    /// By the shard's ids.
    reads: KVVec<Option<Read>>,
    bounce_pages: KVVec<OwnedPage>,
    free_bounces: Bounces,
}

fn pop(set: &mut Bounces) -> Option<usize> {
    let index = (*set != 0).then(|| set.trailing_zeros() as usize)?;
    *set &= *set - 1;
    Some(index)
}

impl Reads {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            reads: sys::array(SHARD_REQUESTS, || Ok(None))?,
            bounce_pages: sys::array(SHARD_BOUNCE_PAGES, OwnedPage::new)?,
            free_bounces: Bounces::MAX,
        })
    }

    /// Gives the bio back unless the shard takes it.
    #[inline]
    pub(super) fn start<const MOST: usize>(
        &mut self,
        link: &mut rmp_link::Queues<Kernel, Host>,
        device: u32,
        bio: Bio,
        extent: &Extent,
    ) -> Result<(), Bio> {
        let (first, filled, mut free) = (extent.first as u32, extent.filled, self.free_bounces);
        let (mut pages, mut own) = ([const { None }; MOST], bio.pages());
        let pages = &mut pages[..MOST.min(extent.pages as usize)];
        for (index, page) in pages.iter_mut().enumerate() {
            let own = own.next();
            if (filled >> index) & 1 != 0 {
                continue;
            }
            // A program could change its page before the check.
            *page = own.and_then(|own| match extent.user_pages {
                true => Some((self.bounce_pages[pop(&mut free)?].clone(), Some(own))),
                false => Some((own, None)),
            });
            if page.is_none() {
                return Err(bio);
            }
        }
        let trace = trace::Request::new(device, false, first, extent.pages);
        let (count, mut pages) = (pages.len(), pages.iter_mut());
        let issue = |ticket, store, slot| {
            if slot == first + filled.trailing_ones() {
                trace.submit();
            }
            let mut transfer = trace::Transfer::default();
            transfer.issue(device, (ticket, store), Lane::Fault, false, slot);
            let ((page, own), slot) = (pages.find_map(Option::take)?, Some(slot));
            Some((Target { page, own, slot }, transfer))
        };
        let Some(id) = link.read::<MOST>(first, count, filled, issue) else {
            return Err(bio);
        };
        self.reads[usize::from(id)] = Some(Read {
            bio,
            filled,
            bounces: core::mem::replace(&mut self.free_bounces, free) & !free,
            began: task::now(),
            trace,
        });
        Ok(())
    }

    #[inline]
    fn end(&mut self, id: u16) -> Option<(Read, Micros)> {
        let read = self.reads[usize::from(id)].take()?;
        self.free_bounces |= read.bounces;
        let took = task::now().saturating_sub(read.began);
        Some((read, took))
    }

    /// Returns a bio that has its pages, and how long that has taken.
    #[inline]
    pub(super) fn complete(&mut self, id: u16) -> Option<(Bio, Micros)> {
        let (read, took) = self.end(id)?;
        read.trace.complete(took, Ok(()));
        Some((read.bio, took))
    }

    /// The same for one that the pager must start again, with the pages that were filled before.
    pub(super) fn give_up(&mut self, id: u16) -> Option<(Bio, u8, Micros)> {
        let (read, waited) = self.end(id)?;
        read.trace.postpone();
        Some((read.bio, read.filled, waited))
    }
}
