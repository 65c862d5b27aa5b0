// SPDX-License-Identifier: MIT OR GPL-2.0

//! The module's refusals in words: the cause, then the next step.

use crate::process::describe_errno;
use rmp_config::Size;
use rmp_proto::{
    abi::{Cause, Refusal, StoreStatus, MAX_DEVICES, MAX_STORES},
    handshake::Verdict,
    Wire,
};

pub fn explain(&Refusal { cause, detail }: &Refusal) -> String {
    let errno = describe_errno(detail);
    let is = |wanted| (detail as i32).wrapping_abs() == wanted;
    match cause {
        Cause::None => "it does not answer; check its machine and the network".into(),
        Cause::NoSuchDevice => "the device no longer exists; see `rmpctl status`".into(),
        Cause::NoSuchStore => "the donor has been removed; see `rmpctl status`".into(),
        Cause::BadSetting => {
            "the module refused a setting; install matching versions of rmpctl and rmp_blk".into()
        }
        Cause::NoMemory => format!(
            "it needs {} of this machine's memory, which is not free; choose a smaller size, or \
             free some memory",
            Size(detail)
        ),
        Cause::TooMany => format!(
            "the limit is {MAX_DEVICES} devices, with {MAX_STORES} donors each; remove one first"
        ),
        Cause::InUse => {
            "it is in use; stop what has it open (see `fuser -v`), and try again".into()
        }
        Cause::Exists => "it exists already; see `rmpctl status`".into(),
        Cause::Unreachable => format!(
            "{errno}; check that rmp_server listens at that address, and that no firewall is in \
             the way"
        ),
        Cause::NotADonor => "what listens there is not rmp_server; check the port".into(),
        Cause::WrongVersion => format!(
            "it speaks version {detail} of the protocol and this machine speaks 1 and 2; \
             upgrade the older one"
        ),
        Cause::WrongKey => "wrong key: it does not hold this device's key; copy the key into the \
                            donor's key file, and reload rmp_server (SIGHUP)"
            .into(),
        Cause::TurnedAway => match Verdict::decode(&[detail as u8]) {
            Ok(Verdict::Busy) => "it has as many clients as it allows; use another donor",
            Ok(Verdict::BadSlabSize) => {
                "it does not accept this slab size; use another --slab-size"
            }
            _ => "it turned this client away; try again, and see rmp_server's log",
        }
        .into(),
        Cause::DonorLacksRdma => {
            "it does not offer RDMA; start rmp_server with --rdma, or use tcp://".into()
        }
        Cause::RdmaFailed if is(libc::ENOPKG) => {
            "the module rmp_rdma is missing, or is not of the loaded rmp_blk's version; install \
             rmp-dkms and the kernel's headers, reboot if rmp has been upgraded, or use tcp://"
                .into()
        }
        Cause::RdmaFailed if is(libc::EOPNOTSUPP) => {
            "this kernel was built without RDMA, or the device is one that rmp cannot use, such as \
             iWARP; use tcp://"
                .into()
        }
        Cause::RdmaFailed => format!(
            "no RDMA connection could be made ({errno}); check `rdma link` on both machines, or \
             use tcp://"
        ),
        Cause::BadFallback => format!(
            "the fallback disk cannot be used ({errno}); name a writable local disk that nothing \
             else uses"
        ),
    }
}

/// Why a store is unreachable.
pub fn of_store(&StoreStatus { cause, detail, .. }: &StoreStatus) -> String {
    explain(&Refusal { cause, detail })
}

#[test]
fn rdma_that_is_missing_is_told_from_rdma_that_fails() {
    for (errno, part) in [
        (libc::ENOPKG, "rmp_rdma is missing"),
        (libc::EOPNOTSUPP, "built without RDMA"),
        (libc::ETIMEDOUT, "(connection timed out); check `rdma link`"),
    ] {
        let (cause, detail) = (Cause::RdmaFailed, errno as u64);
        let text = explain(&Refusal { cause, detail });
        assert!(text.contains(part), "{text}");
    }
}
