// SPDX-License-Identifier: GPL-2.0

//! The control device. Asking for a status or forcing a removal allocates nothing, so both work
//! while the machine waits for its swap.

use crate::device::Device;
use crate::registry::{Registry, BUFFER_BYTES};
use crate::sys::control::{Handler, UserBytes};
use crate::sys::crypto::Wiped;
use crate::transport::disk;
use crate::{blame, follow, refusal};
use kernel::prelude::*;
use rmp_pager::Survey;
use rmp_proto::abi::{self, Call, Cause, DeviceReport, Refusal, StoreReport, IOCTL_TYPE};
use rmp_proto::Wire;

/// Bytes in the largest request or answer.
const BUFFER: usize = 1024;

pub(crate) struct Control(Registry);

impl Control {
    pub(crate) fn new() -> Result<Self> {
        Registry::new().map(Self)
    }
}

impl Handler for Control {
    fn ioctl(&self, family: u8, number: u8, user: UserBytes) -> Result {
        (family == IOCTL_TYPE).then_some(()).ok_or(ENOTTY)?;
        let devices = &self.0;
        let nothing = |result: Result<(), Refusal>| result.map(|()| []);
        match number {
            abi::Create::NUMBER => serve(user, |call| devices.create(call)),
            abi::Destroy::NUMBER => serve(user, |call: &abi::Destroy| {
                nothing(devices.destroy(call.device))
            }),
            abi::ListDevices::NUMBER => serve(user, |_: &abi::ListDevices| Ok(devices.list())),
            abi::GetDevice::NUMBER => serve(user, |call: &abi::GetDevice| {
                Ok(describe_device(&devices.find(call.device)?.device).status)
            }),
            abi::DescribeDevice::NUMBER => serve(user, |call: &abi::DescribeDevice| {
                Ok(describe_device(&devices.find(call.device)?.device))
            }),
            abi::GetStore::NUMBER => serve(user, |call: &abi::GetStore| {
                Ok(describe_store(&devices.find(call.device)?.device, call.first)?.status)
            }),
            abi::DescribeStore::NUMBER => serve(user, |call: &abi::DescribeStore| {
                describe_store(&devices.find(call.device)?.device, call.first)
            }),
            abi::AddServer::NUMBER => serve(user, |call: &abi::AddServer| {
                devices.find(call.device)?.add_server(call)
            }),
            abi::RemoveServer::NUMBER => serve(user, |call: &abi::RemoveServer| {
                nothing(
                    devices
                        .find(call.device)?
                        .remove_server(call.store, call.step),
                )
            }),
            abi::MoveServer::NUMBER => serve(user, |call: &abi::MoveServer| {
                nothing(devices.find(call.device)?.move_server(call))
            }),
            abi::CountLoss::NUMBER => serve(user, |call: &abi::CountLoss| {
                count_loss(&devices.find(call.device)?.device, call)
            }),
            abi::Scrub::NUMBER => serve(user, |call: &abi::Scrub| {
                nothing(
                    devices
                        .find(call.device)
                        .map(|found| found.device.lock().pager.scrub()),
                )
            }),
            abi::SetKey::NUMBER => serve(user, |call: &abi::SetKey| {
                nothing(
                    devices
                        .find(call.device)
                        .map(|found| found.set_key(&call.key)),
                )
            }),
            abi::Announce::NUMBER => serve(user, |call: &abi::Announce| {
                Ok(announce(&devices.find(call.device)?.device, call))
            }),
            abi::SplitArea::NUMBER => serve(user, |call: &abi::SplitArea| {
                let found = devices.find(call.device)?;
                found.areas.split(&found.device, call.slots.into())
            }),
            _ => Err(ENOTTY),
        }
    }
}

/// Kept apart so that the calls' frames do not add up on the stack.
#[inline(never)]
fn serve<C: Call + Copy>(
    user: UserBytes,
    act: impl FnOnce(&C) -> Result<C::Answer, Refusal>,
) -> Result {
    const { assert!(C::BUFFER <= BUFFER) };
    let (mut reader, mut writer) = (user, user);
    // Some requests hold a key.
    let mut buffer = Wiped::new([0; BUFFER]);
    let known = reader.len().min(C::SIZE);
    reader.read(&mut buffer[..known])?;
    let call = Wiped::new(C::decode(&*buffer));
    while !reader.is_empty() {
        let unknown = &mut buffer[..reader.len().min(BUFFER)];
        reader.read(unknown)?;
        unknown
            .iter()
            .all(|&byte| byte == 0)
            .then_some(())
            .ok_or(E2BIG)?;
    }
    buffer.fill(0);

    let out = &mut &mut buffer[..];
    match act(call.as_ref().map_err(|_| EINVAL)?) {
        Ok(answer) => {
            refusal(Cause::None, 0u8).put(out);
            answer.put(out);
        }
        Err(refusal) => refusal.put(out),
    }
    while !writer.is_empty() {
        writer.write(&buffer[..writer.len().min(BUFFER)])?;
        buffer.fill(0);
    }
    Ok(())
}

#[inline(never)]
fn describe_device(device: &Device) -> DeviceReport {
    let (mut report, mut survey) = (DeviceReport::default(), Survey::new());
    let state = device.survey(&mut survey);
    state.pager.describe(&survey, &mut report);
    let (status, [reads, writes]) = (&mut report.status, &state.requests.lanes);
    (status.settings, status.in_use) = (device.settings, state.openers > 0);
    status.table_bytes = rmp_pager::table_bytes(&device.settings).unwrap_or(0);
    let has_disk = state.ports().any(|(_, port)| port.link.is_none());
    status.buffer_bytes = BUFFER_BYTES + u64::from(has_disk) * disk::BUFFER_BYTES;
    (status.read_latency, status.write_latency) = (reads.latency, writes.latency);
    (status.longest_read_us, status.longest_write_us) = (reads.longest, writes.longest);
    status.condition.waiting += state.requests.postponed();
    (report.total_read_us, report.total_write_us) = (reads.total, writes.total);
    report.overdue += state.requests.postponed_overdue();
    report
}

#[inline(never)]
fn describe_store(device: &Device, first: u16) -> Result<StoreReport, Refusal> {
    let (mut report, state) = (StoreReport::default(), device.lock());
    let mut ports = state.ports().filter(|(id, _)| *id >= first);
    let found = ports.find_map(|(id, port)| {
        let status = &mut report.status;
        *status = port.status;
        (status.store, status.transport) = (id, port.transport.as_ref()?.kind(port));
        if let Some(error) = port.rdma_error.filter(|_| status.cause == Cause::None) {
            Refusal {
                cause: status.cause,
                detail: status.detail,
            } = blame(Cause::RdmaFailed)(error);
        }
        (report.protocol, report.features) = (port.protocol, port.features);
        report.instance = port.instance.unwrap_or_default();
        report.other_namespace =
            (port.link.as_ref()).is_some_and(|link| !link.routes.starts_here());
        state.pager.describe_store(id, &mut report)
    });
    found.ok_or(refusal(Cause::NoSuchStore, first))?;
    Ok(report)
}

fn announce(device: &Device, call: &abi::Announce) -> u32 {
    let mut state = device.lock();
    let accepted = state.pager.announce(&call.slots);
    device.hand_off(state);
    accepted
}

fn count_loss(device: &Device, call: &abi::CountLoss) -> Result<u64, Refusal> {
    device
        .lock()
        .pager
        .store_condition(call.store)
        .ok_or(refusal(Cause::NoSuchStore, call.store))?;
    Ok(follow::loss_without(device, call.store))
}
