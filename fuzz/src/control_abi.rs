// SPDX-License-Identifier: MIT OR GPL-2.0

//! The control calls: a `Create` with any settings, and then others on the pager that it has made.

use crate::device::{Device, BUDGET};
use crate::{assert_plain, decode, Input};
use rmp_pager::{table_bytes, CreateError, Kind, Survey};
use rmp_proto::abi::{self, Call, Policy, Removal};

/// Larger tables are refused, as the module refuses what would not fit.
const LARGEST_TABLES: u64 = 8 << 20;
/// The most that a pager may take beyond the tables, which are all that the module checks.
const FIXED_BYTES: u64 = 1 << 20;
const MOST_CALLS: usize = 64;

pub fn control_abi(bytes: &[u8]) -> u64 {
    let input = &mut Input(bytes);
    let Some(create) = request::<abi::Create>(input) else {
        return 0;
    };
    let Some(mut device) = create_device(&create) else {
        return 0;
    };
    for _ in 0..MOST_CALLS {
        if !input.is_empty() {
            call(&mut device, &create.settings, input);
            device.pump();
        }
    }
    device.destroy()
}

/// A request of any length, which the module reads as if zeros followed.
fn request<C: Call + PartialEq>(input: &mut Input) -> Option<C> {
    let len = usize::from(input.byte());
    let len = if len == 255 {
        C::SIZE
    } else {
        len.min(C::SIZE)
    };
    decode(&Input(input.bytes(len)).padded(C::SIZE))
}

fn create_device(create: &abi::Create) -> Option<Device> {
    let settings = &create.settings;
    assert_plain(&create.name);
    assert_plain(&create.fallback);
    let tables = table_bytes(settings);
    let budget = match tables {
        Ok(bytes) if bytes <= LARGEST_TABLES => bytes + FIXED_BYTES,
        _ => FIXED_BYTES,
    };
    let device = Device::new(settings, budget);
    let expected = tables.and_then(|bytes| match bytes <= LARGEST_TABLES {
        true => Ok(()),
        false => Err(CreateError::NoMemory),
    });
    assert_eq!(
        device.as_ref().err(),
        expected.err().as_ref(),
        "{settings:?}"
    );
    let mut device = device.ok()?;
    assert!(
        BUDGET.get() <= FIXED_BYTES,
        "the tables are smaller than is said"
    );
    if settings.policy == Policy::WriteThrough || !create.fallback.raw().is_empty() {
        device.add(Kind::Disk, u64::MAX);
    }
    Some(device)
}

fn call(device: &mut Device, settings: &abi::Settings, input: &mut Input) -> Option<()> {
    match input.below(16) {
        abi::Destroy::NUMBER => drop(request::<abi::Destroy>(input)),
        abi::ListDevices::NUMBER => drop(request::<abi::ListDevices>(input)),
        abi::SetKey::NUMBER => drop(request::<abi::SetKey>(input)),
        abi::SplitArea::NUMBER => drop(request::<abi::SplitArea>(input)),
        abi::MoveServer::NUMBER => assert_plain(&request::<abi::MoveServer>(input)?.label),
        abi::Announce::NUMBER => {
            let slots = request::<abi::Announce>(input)?.slots;
            assert!(device.pager.announce(&slots) as usize <= slots.len());
        }
        abi::GetDevice::NUMBER => {
            request::<abi::GetDevice>(input).map(|_| device.survey(Survey::new()))?
        }
        abi::GetStore::NUMBER => drop(
            device
                .pager
                .store_condition(request::<abi::GetStore>(input)?.first),
        ),
        abi::AddServer::NUMBER => {
            let call = request::<abi::AddServer>(input)?;
            assert_plain(&call.label);
            device.add(Kind::Donor, call.endpoint.ip[0].into());
        }
        abi::RemoveServer::NUMBER => {
            let abi::RemoveServer { store, step, .. } = request(input)?;
            match step {
                Removal::Drain | Removal::Cancel => {
                    device.pager.drain_store(store, step == Removal::Drain)
                }
                Removal::IfEmpty if !device.pager.store_is_empty(store) => {}
                Removal::IfEmpty | Removal::Force => device.remove(store),
            }
        }
        abi::CountLoss::NUMBER => {
            device.survey(Survey::without(request::<abi::CountLoss>(input)?.store))
        }
        abi::Scrub::NUMBER => request::<abi::Scrub>(input).map(|_| device.pager.scrub())?,
        // What `rmpctl` decodes.
        0 => {
            Input(input.0).decode::<abi::Refusal>();
            Input(input.0).decode::<abi::DeviceStatus>();
            assert_plain(&Input(input.0).decode::<abi::StoreStatus>()?.label);
        }
        // Between the calls the device is used, at its start and across its end.
        kind => {
            let first = [0, (settings.pages as u32).saturating_sub(8)][usize::from(input.below(2))];
            (first..first + 10).for_each(|slot| device.submit(kind % 2 == 1, slot));
            device.tick(|_| true);
            for _ in 0..input.below(8) {
                device.pump();
                device.answer(|_| true);
            }
        }
    }
    Some(())
}
