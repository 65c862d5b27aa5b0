// SPDX-License-Identifier: GPL-2.0

//! The control device. Asking for a status or forcing a removal allocates nothing, so both work
//! while the machine waits for its swap.

use crate::refusal;
use crate::registry::{self, BUFFER_BYTES};
use crate::sys::{crypto::Wiped, task};
use kernel::miscdevice::{MiscDevice, MiscDeviceRegistration};
use kernel::uaccess::UserSlice;
use kernel::{fs::File, ioctl, prelude::*};
use rmp_pager::Survey;
use rmp_proto::abi::{
    self, Call, Cause, DeviceStatus, Refusal, StoreStatus, Transport, IOCTL_TYPE,
};
use rmp_proto::Wire;

/// Bytes in the largest request or answer.
const BUFFER: usize = 768;

pub(crate) struct Control;

#[vtable]
impl MiscDevice for Control {
    type Ptr = ();

    fn open(_file: &File, _misc: &MiscDeviceRegistration<Self>) -> Result {
        task::is_admin().then_some(()).ok_or(EPERM)
    }

    fn ioctl((): (), _file: &File, command: u32, address: usize) -> Result<isize> {
        task::is_admin().then_some(()).ok_or(EPERM)?;
        (ioctl::_IOC_TYPE(command) == IOCTL_TYPE.into())
            .then_some(())
            .ok_or(ENOTTY)?;
        let user = UserSlice::new(UserPtr::from_addr(address), ioctl::_IOC_SIZE(command));
        let nothing = |result: Result<(), Refusal>| result.map(|()| []);
        match ioctl::_IOC_NR(command) as u8 {
            abi::Create::NUMBER => serve(user, registry::create),
            abi::Destroy::NUMBER => serve(user, |call: &abi::Destroy| {
                nothing(registry::destroy(call.device))
            }),
            abi::ListDevices::NUMBER => serve(user, |_: &abi::ListDevices| Ok(registry::list())),
            abi::GetDevice::NUMBER => serve(user, device_status),
            abi::GetStore::NUMBER => serve(user, store_status),
            abi::AddServer::NUMBER => serve(user, |call: &abi::AddServer| {
                registry::find(call.device)?.add_server(call)
            }),
            abi::RemoveServer::NUMBER => serve(user, |call: &abi::RemoveServer| {
                nothing(registry::find(call.device)?.remove_server(call.store, call.step))
            }),
            abi::CountLoss::NUMBER => serve(user, count_loss),
            abi::Scrub::NUMBER => serve(user, |call: &abi::Scrub| {
                nothing(registry::find(call.device).map(|found| found.device.lock().pager.scrub()))
            }),
            abi::SetKey::NUMBER => serve(user, |call: &abi::SetKey| {
                nothing(registry::find(call.device).map(|found| found.set_key(&call.key)))
            }),
            abi::Announce::NUMBER => serve(user, announce),
            _ => Err(ENOTTY),
        }?;
        Ok(0)
    }
}

/// Kept apart so that the calls' frames do not add up on the stack.
#[inline(never)]
fn serve<C: Call + Copy>(
    user: UserSlice,
    act: impl FnOnce(&C) -> Result<C::Answer, Refusal>,
) -> Result {
    const { assert!(C::BUFFER <= BUFFER) };
    let (mut reader, mut writer) = user.reader_writer();
    // Some requests hold a key.
    let mut buffer = Wiped::new([0; BUFFER]);
    let known = reader.len().min(C::SIZE);
    reader.read_slice(&mut buffer[..known])?;
    let call = Wiped::new(C::decode(&*buffer));
    while !reader.is_empty() {
        let unknown = &mut buffer[..reader.len().min(BUFFER)];
        reader.read_slice(unknown)?;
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
        writer.write_slice(&buffer[..writer.len().min(BUFFER)])?;
        buffer.fill(0);
    }
    Ok(())
}

fn device_status(call: &abi::GetDevice) -> Result<DeviceStatus, Refusal> {
    let device = &registry::find(call.device)?.device;
    let (condition, state) = (device.condition(Survey::new()), device.lock());
    let [reads, writes] = &state.requests.lanes;
    Ok(DeviceStatus {
        settings: device.settings,
        in_use: state.openers > 0,
        table_bytes: rmp_pager::table_bytes(&device.settings).unwrap_or(0),
        buffer_bytes: BUFFER_BYTES,
        read_latency: reads.latency,
        write_latency: writes.latency,
        longest_read_us: reads.longest,
        longest_write_us: writes.longest,
        condition,
    })
}

fn store_status(call: &abi::GetStore) -> Result<StoreStatus, Refusal> {
    let device = &registry::find(call.device)?.device;
    let state = device.lock();
    let found = state
        .ports()
        .filter(|(id, _)| *id >= call.first)
        .find_map(|(store, port)| {
            let transport = match (&port.link, port.pairs) {
                (None, _) => Transport::Disk,
                (_, None) => Transport::Tcp,
                (_, Some(_)) => Transport::Rdma,
            };
            Some(StoreStatus {
                store,
                transport,
                condition: state.pager.store_condition(store)?,
                ..port.status
            })
        });
    found.ok_or(refusal(Cause::NoSuchStore, call.first))
}

fn announce(call: &abi::Announce) -> Result<u32, Refusal> {
    let device = &registry::find(call.device)?.device;
    let mut state = device.lock();
    let accepted = state.pager.announce(&call.slots);
    device.hand_off(state);
    Ok(accepted)
}

fn count_loss(call: &abi::CountLoss) -> Result<u64, Refusal> {
    let device = &registry::find(call.device)?.device;
    device
        .lock()
        .pager
        .store_condition(call.store)
        .ok_or(refusal(Cause::NoSuchStore, call.store))?;
    let lost = |survey| device.condition(survey).census.lost;
    Ok(lost(Survey::without(call.store)).saturating_sub(lost(Survey::new())))
}
