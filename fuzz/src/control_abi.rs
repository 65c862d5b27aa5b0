// SPDX-License-Identifier: MIT OR GPL-2.0

//! The control calls: a `Create` with any settings, and then others on the pager that it has made.

use crate::{assert_plain, decode, destroy, survey, Input};
use rmp_pager::{table_bytes, CreateError, Host, Kind, Pager, Survey, TICK};
use rmp_proto::abi::{self, Call, Policy, Removal};
use rmp_sim::{Op, Store, World};
use std::cell::Cell;

/// Larger tables are refused, as the module refuses what would not fit.
const LARGEST_TABLES: u64 = 8 << 20;
/// The most that a pager may take beyond the tables, which are all that the module checks.
const FIXED_BYTES: u64 = 2 << 20;
const MOST_CALLS: usize = 64;
const SLABS: u32 = 64;

thread_local! {
    /// The bytes that may still be allocated.
    static BUDGET: Cell<u64> = const { Cell::new(0) };
}

struct Metered;

impl Host for Metered {
    type Page = u64;
    type Array<T> = Vec<T>;
    type Shared<T> = std::sync::Arc<T>;

    fn share<T>(value: T) -> Option<Self::Shared<T>> {
        Some(value.into())
    }

    fn array<T>(len: usize, item: impl FnMut() -> Option<T>) -> Option<Vec<T>> {
        BUDGET.set(BUDGET.get().checked_sub((len * size_of::<T>()) as u64)?);
        std::iter::repeat_with(item).take(len).collect()
    }
}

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
            device.after_call();
        }
    }
    destroy(device)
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

fn create_device(create: &abi::Create) -> Option<World> {
    let settings = &create.settings;
    assert_plain(&create.name);
    assert_plain(&create.fallback);
    let tables = table_bytes(settings);
    let budget = match tables {
        Ok(bytes) if bytes <= LARGEST_TABLES => bytes + FIXED_BYTES,
        _ => FIXED_BYTES,
    };
    BUDGET.set(budget);
    let made = Pager::<Metered>::new(settings, 0).map(drop);
    let expected = tables.and_then(|bytes| match bytes <= LARGEST_TABLES {
        true => Ok(()),
        false => Err(CreateError::NoMemory),
    });
    assert_eq!(made, expected, "{settings:?}");
    made.ok()?;
    assert!(
        BUDGET.get() <= FIXED_BYTES,
        "the tables are smaller than is said"
    );
    let mut device = World::hostile(*settings);
    if settings.policy == Policy::WriteThrough || !create.fallback.raw().is_empty() {
        device.add(Store::disk(SLABS));
    }
    Some(device)
}

fn call(device: &mut World, settings: &abi::Settings, input: &mut Input) -> Option<()> {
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
            request::<abi::GetDevice>(input).map(|_| survey(device, Survey::new()))?
        }
        abi::GetStore::NUMBER => drop(
            device
                .pager
                .store_condition(request::<abi::GetStore>(input)?.first),
        ),
        abi::AddServer::NUMBER => {
            let call = request::<abi::AddServer>(input)?;
            assert_plain(&call.label);
            device.add(Store::donor(call.endpoint.ip[0].into(), SLABS));
        }
        abi::RemoveServer::NUMBER => {
            let abi::RemoveServer { store, step, .. } = request(input)?;
            let is_donor =
                device.store_ids().contains(&store) && device.store(store).kind == Kind::Donor;
            match step {
                Removal::Drain | Removal::Cancel => {
                    device.pager.drain_store(store, step == Removal::Drain)
                }
                _ if !is_donor => {}
                Removal::IfEmpty if !device.pager.store_is_empty(store) => {}
                Removal::IfEmpty | Removal::Force => device.remove(store),
            }
        }
        abi::CountLoss::NUMBER => survey(
            device,
            Survey::without(request::<abi::CountLoss>(input)?.store),
        ),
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
            let op = if kind % 2 == 1 { Op::Write } else { Op::Read };
            for slot in first..first + 10 {
                // The pager may be busy.
                let _ = device.submit(op(slot));
            }
            device.run_for(u64::from(input.below(8)) * TICK / 2);
        }
    }
    Some(())
}
