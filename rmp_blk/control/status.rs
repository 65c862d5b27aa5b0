// SPDX-License-Identifier: GPL-2.0

//! What a device and its stores report. None of it allocates.

use crate::device::Device;
use crate::limits::{BUFFER_BYTES, DISK_PAGES, SHARD_BOUNCE_PAGES};
use crate::sys::crypto::Cipher;
use rmp_pager::{StoreId, Survey};
use rmp_proto::abi::{Cause, DeviceReport, Refusal, StoreReport, Transport};
use rmp_proto::PAGE_SIZE;

#[inline(never)]
pub(super) fn describe_device(device: &Device) -> DeviceReport {
    let (mut report, mut survey) = (DeviceReport::default(), Survey::new());
    let state = device.survey(&mut survey);
    state.pager.describe(&survey, &mut report);
    state.requests.describe(&mut report);
    let has_disk = state.stores.ids().any(|id| state.links.route(id).is_none());
    report.status.in_use = state.openers > Some(0);
    drop(state);
    (device.shards.iter()).for_each(|shard| shard.describe(&mut report));
    report.dscp = device.dscp;
    report.cipher = (device.cipher.as_ref().map(Cipher::kind)).unwrap_or_default();
    let status = &mut report.status;
    status.settings = device.settings;
    status.table_bytes = rmp_pager::table_bytes(&device.settings).unwrap_or(0);
    let pages = usize::from(has_disk) * DISK_PAGES + device.shards.len() * SHARD_BOUNCE_PAGES;
    status.buffer_bytes = BUFFER_BYTES + (pages * PAGE_SIZE) as u64;
    report
}

/// The first store from `first` on.
#[inline(never)]
pub(super) fn describe_store(device: &Device, first: StoreId) -> Result<StoreReport, Refusal> {
    (device.shards.iter()).for_each(|shard| shard.report_answers(device));
    let (mut report, state) = (StoreReport::default(), device.lock());
    let missing = Cause::NoSuchStore.with(first);
    let id = state.stores.ids().find(|&id| id >= first).ok_or(missing)?;
    report.status.store = id;
    report.status.label = *state.stores.label(&state.links, id);
    if let Some(route) = state.links.describe(id, &mut report) {
        report.other_namespace = !route.namespace.is_current();
    } else {
        report.status.transport = Transport::Disk;
        report.status.wanted_transport = Transport::Disk;
    }
    state.pager.describe_store(id, &mut report).ok_or(missing)?;
    Ok(report)
}

/// The pages that would be lost for good if a store were given up.
pub(super) fn count_loss(device: &Device, id: StoreId) -> Result<u64, Refusal> {
    if device.lock().pager.store_condition(id).is_none() {
        return Err(Cause::NoSuchStore.with(id));
    }
    let lost = |survey| device.condition(survey).census.lost;
    Ok(lost(Survey::without(id)).saturating_sub(lost(Survey::new())))
}
