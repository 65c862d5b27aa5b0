// SPDX-License-Identifier: GPL-2.0

//! A shard's bios, and the bounce pages of those that are not swap's.

use crate::limits::SHARD_BOUNCE_PAGES;
use crate::state::Kernel;
use crate::sys::block::{Bio, Extent, Pages};
use crate::sys::page::{OwnedPage, Page};
use crate::sys::{self, task, trace};
use kernel::prelude::*;
use rmp_pager::{Lane, Micros, SHARD_PAGES, SHARD_REQUESTS};

/// A set of bounce pages. A read has them in the order of their bits.
type Bounces = u64;

struct Read {
    bio: Bio,
    bounces: Bounces,
    began: Micros,
    trace: trace::Request,
}

/// The pages of a read that has landed.
pub(super) struct Landed {
    pub(super) own: Pages,
    /// Empty if its own have had the transfers.
    pub(super) bounces: [Option<Page>; SHARD_PAGES],
}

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
        link: &mut rmp_link::Queues<Kernel>,
        device: u32,
        bio: Bio,
        extent: &Extent,
    ) -> Result<(), Bio> {
        let (first, mut free) = (extent.first as u32, self.free_bounces);
        let (mut pages, mut own) = ([const { None }; MOST], bio.pages());
        let pages = &mut pages[..MOST.min(extent.pages as usize)];
        for page in pages.iter_mut() {
            // A program could change its page before the check, or see one that fails it.
            *page = own.next().and_then(|own| match extent.user_pages {
                true => pop(&mut free).map(|index| self.bounce_pages[index].clone()),
                false => Some(own),
            });
            if page.is_none() {
                return Err(bio);
            }
        }
        let trace = trace::Request::new(device, false, first, extent.pages);
        let (count, mut pages) = (pages.len(), pages.iter_mut());
        let issue = |ticket, store, slot| {
            if slot == first {
                trace.submit();
            }
            let mut transfer = trace::Transfer::default();
            transfer.issue(device, (ticket, store), Lane::Fault, false, slot);
            Some((pages.next()?.take()?, transfer))
        };
        let Some(id) = link.read::<MOST>(first, count, issue) else {
            return Err(bio);
        };
        self.reads[usize::from(id)] = Some(Read {
            bio,
            bounces: core::mem::replace(&mut self.free_bounces, free) & !free,
            began: task::now(),
            trace,
        });
        Ok(())
    }

    #[inline]
    pub(super) fn landed(&self, id: u16) -> Option<Landed> {
        let read = self.reads[usize::from(id)].as_ref()?;
        let (mut bounces, mut left) = ([const { None }; SHARD_PAGES], read.bounces);
        for (place, index) in bounces
            .iter_mut()
            .zip(core::iter::from_fn(|| pop(&mut left)))
        {
            *place = Some(self.bounce_pages[index].clone());
        }
        let own = read.bio.pages();
        Some(Landed { own, bounces })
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

    /// The same for one that the pager must start again.
    pub(super) fn give_up(&mut self, id: u16) -> Option<(Bio, Micros)> {
        let (read, waited) = self.end(id)?;
        read.trace.postpone();
        Some((read.bio, waited))
    }
}
