// SPDX-License-Identifier: GPL-2.0

//! The control device. Asking for a status or forcing a removal allocates nothing, so both work
//! while the machine waits for its swap.

use crate::device::Device;
use crate::refusal;
use crate::registry::{Registry, BUFFER_BYTES};
use crate::sys::control::{Handler, UserBytes};
use crate::sys::crypto::Wiped;
use kernel::prelude::*;
use rmp_pager::Survey;
use rmp_proto::abi::{self, Call, Cause, DeviceStatus, Refusal, StoreStatus, IOCTL_TYPE};
use rmp_proto::Wire;

/// Bytes in the largest request or answer.
const BUFFER: usize = 768;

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
                Ok(device_status(&devices.find(call.device)?.device))
            }),
            abi::GetStore::NUMBER => serve(user, |call: &abi::GetStore| {
                store_status(&devices.find(call.device)?.device, call)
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

fn device_status(device: &Device) -> DeviceStatus {
    let (condition, state) = (device.condition(Survey::new()), device.lock());
    let [reads, writes] = &state.requests.lanes;
    DeviceStatus {
        settings: device.settings,
        in_use: state.openers > 0,
        table_bytes: rmp_pager::table_bytes(&device.settings).unwrap_or(0),
        buffer_bytes: BUFFER_BYTES,
        read_latency: reads.latency,
        write_latency: writes.latency,
        longest_read_us: reads.longest,
        longest_write_us: writes.longest,
        condition,
    }
}

fn store_status(device: &Device, call: &abi::GetStore) -> Result<StoreStatus, Refusal> {
    let state = device.lock();
    let found = state
        .ports()
        .filter(|(id, _)| *id >= call.first)
        .find_map(|(store, port)| {
            Some(StoreStatus {
                store,
                transport: port.transport.as_ref()?.kind(port),
                condition: state.pager.store_condition(store)?,
                ..port.status
            })
        });
    found.ok_or(refusal(Cause::NoSuchStore, call.first))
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
    let lost = |survey| device.condition(survey).census.lost;
    Ok(lost(Survey::without(call.store)).saturating_sub(lost(Survey::new())))
}
