// SPDX-License-Identifier: GPL-2.0

//! The control device. Asking for a status or forcing a removal allocates nothing, so both work
//! while the machine waits for its swap.

mod areas;
mod donor;
mod managed;
mod registry;
mod status;

pub(crate) use registry::Registry;

use crate::sys::control::{Handler, UserBytes};
use crate::sys::crypto::Wiped;
use kernel::prelude::*;
use rmp_proto::abi::{self, Call, Cause, Refusal, IOCTL_TYPE};
use rmp_proto::Wire;
use status::{count_loss, describe_device, describe_store};

/// Bytes in the largest request or answer.
const BUFFER: usize = 1024;

impl Handler for Registry {
    fn ioctl(&self, family: u8, number: u8, user: UserBytes) -> Result {
        let nothing = |result: Result<(), Refusal>| result.map(|()| []);
        match number {
            _ if family != IOCTL_TYPE => Err(ENOTTY),
            abi::Create::NUMBER => serve(user, |call| self.create(call)),
            abi::Destroy::NUMBER => serve(user, |call: &abi::Destroy| {
                nothing(self.destroy(call.device))
            }),
            abi::ListDevices::NUMBER => serve(user, |_: &abi::ListDevices| Ok(self.list())),
            abi::GetDevice::NUMBER => serve(user, |call: &abi::GetDevice| {
                Ok(describe_device(self.find(call.device)?.device()).status)
            }),
            abi::DescribeDevice::NUMBER => serve(user, |call: &abi::DescribeDevice| {
                Ok(describe_device(self.find(call.device)?.device()))
            }),
            abi::GetStore::NUMBER => serve(user, |call: &abi::GetStore| {
                Ok(describe_store(self.find(call.device)?.device(), call.first)?.status)
            }),
            abi::DescribeStore::NUMBER => serve(user, |call: &abi::DescribeStore| {
                describe_store(self.find(call.device)?.device(), call.first)
            }),
            abi::AddServer::NUMBER => serve(user, |call: &abi::AddServer| {
                self.find(call.device)?.add_donor(call)
            }),
            abi::RemoveServer::NUMBER => serve(user, |call: &abi::RemoveServer| {
                nothing(self.find(call.device)?.remove_donor(call.store, call.step))
            }),
            abi::MoveServer::NUMBER => serve(user, |call: &abi::MoveServer| {
                nothing(self.find(call.device)?.move_donor(call))
            }),
            abi::CountLoss::NUMBER => serve(user, |call: &abi::CountLoss| {
                count_loss(self.find(call.device)?.device(), call.store)
            }),
            abi::Scrub::NUMBER => serve(user, |call: &abi::Scrub| {
                self.find(call.device)?.device().lock().pager.scrub();
                Ok([])
            }),
            abi::SetKey::NUMBER => serve(user, |call: &abi::SetKey| {
                self.find(call.device)?.set_key(&call.key);
                Ok([])
            }),
            abi::Announce::NUMBER => serve(user, |call: &abi::Announce| {
                let found = self.find(call.device)?;
                let announce = |slots| found.device().change(|it| it.pager.announce(slots));
                Ok(call
                    .slots
                    .chunks(rmp_pager::SLOTS_AT_ONCE)
                    .map(announce)
                    .sum())
            }),
            abi::SplitArea::NUMBER => serve(user, |call: &abi::SplitArea| {
                self.find(call.device)?.split_area(call.slots.into())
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
        if unknown.iter().any(|&byte| byte != 0) {
            return Err(E2BIG);
        }
    }
    buffer.fill(0);

    let out = &mut &mut buffer[..];
    match act(call.as_ref().map_err(|_| EINVAL)?) {
        Ok(answer) => {
            Refusal::from(Cause::None).put(out);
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
