// SPDX-License-Identifier: MIT OR GPL-2.0

//! The module's refusals in words: the cause, then the next step.

use crate::discovery::follow;
use crate::system::{device::from_endpoint, process::describe_errno};
use crate::views::ailment;
use rmp_config::Size;
use rmp_proto::{
    abi::{Cause, Refusal, StoreReport, StoreStatus, Transport, MAX_DEVICES, MAX_STORES},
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
        Cause::Unreachable if is(libc::EMSGSIZE) => ailment::DROPS_PAGES.into(),
        Cause::Unreachable if is(libc::EREMCHG) => {
            "the daemon that answers there lacks this donor's pages; if the donor has a new \
             address, run `rmpctl add-server NEW`, and if it is gone, give it up with `rmpctl \
             remove-server --force`"
                .into()
        }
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
                "it does not accept this slab size; make the device with another slab-size"
            }
            Ok(Verdict::Relayed) => {
                "something at that address passes calls on to the donor, and could change pages; \
                 use an address of the donor's own"
            }
            _ => "it turned this client away; try again, and see rmp_server's log",
        }
        .into(),
        Cause::DonorLacksRdma => {
            "it does not offer RDMA; set rdma = true there (or --rdma), or use tcp://".into()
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
        Cause::RdmaFailed if is(libc::EMSGSIZE) => {
            "RDMA connects, but moves no page, most likely because the MTUs differ; compare \
             active_mtu in `ibv_devinfo` on both machines, test the path with `ping -M do -s 8972 \
             DONOR` (the interface's MTU less 28), or use tcp://"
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

/// Whether nothing answered at all.
pub fn is_silence(why: &Refusal) -> bool {
    let errno = (why.detail as i32).wrapping_abs();
    why.cause == Cause::Unreachable && ![libc::EMSGSIZE, libc::EREMCHG].contains(&errno)
}

/// Why a donor's pages take TCP though RDMA was asked for, if the module says.
pub fn of_rdma(
    &StoreStatus {
        cause,
        detail,
        transport,
        ..
    }: &StoreStatus,
) -> Option<String> {
    (cause == Cause::RdmaFailed && transport == Transport::Tcp)
        .then(|| explain(&Refusal { cause, detail }))
}

/// Why a store is unreachable.
pub fn of_store(store: &StoreReport) -> String {
    let StoreStatus { cause, detail, .. } = store.status;
    let why = Refusal { cause, detail };
    let may_have_moved = is_silence(&why) || cause == Cause::NotADonor;
    match (cause, ailment::diagnosis(store)) {
        (Cause::None, Some(diagnosis)) => diagnosis,
        (Cause::None, None) if store.status.transport == Transport::Disk => {
            "the disk fails or does not answer; see the kernel's log (dmesg)".into()
        }
        (Cause::Exists, _) => "another of this device's donors answers at its address; run \
                               `rmpctl add-server NEW` with the new address of each"
            .into(),
        _ if may_have_moved && store.other_namespace => format!(
            "it does not answer in the network namespace from which it was added, which is not \
             this one; if that is cut off, as when its container has gone, run `rmpctl add-server \
             {}` here",
            from_endpoint(&store.status.endpoint)
        ),
        _ if may_have_moved && follow::instance(store).is_some() => format!(
            "{}, or run `rmpctl add-server NEW` if it has a new address",
            explain(&why)
        ),
        _ => explain(&why),
    }
}

#[test]
fn a_donor_that_may_have_moved_is_to_be_added_again() {
    for (cause, errno, other_namespace, part) in [
        (Cause::Unreachable, libc::ETIMEDOUT, false, "NEW` if it"),
        (
            Cause::Unreachable,
            libc::ENETUNREACH,
            true,
            "192.0.2.1:19960` here",
        ),
        (Cause::Unreachable, libc::EREMCHG, true, "NEW`, and if it"),
        (Cause::Exists, 2, false, "NEW` with the new"),
    ] {
        let mut donor = crate::fixtures::described(1);
        (donor.status.cause, donor.status.detail) = (cause, errno as u64);
        (donor.instance, donor.other_namespace) = ([1; 16], other_namespace);
        let text = of_store(&donor);
        assert!(text.contains(&format!("add-server {part}")), "{text}");
    }
}

#[test]
fn a_path_that_moves_no_page_is_blamed_on_the_mtu() {
    for (cause, part) in [
        (Cause::Unreachable, "switch"),
        (Cause::RdmaFailed, "ibv_devinfo"),
    ] {
        let detail = libc::EMSGSIZE as u64;
        let text = explain(&Refusal { cause, detail });
        let (why, step) = text.split_once("; ").unwrap();
        assert!(why.contains("MTU") && step.contains("ping -M do -s") && step.contains(part));
    }
}

#[test]
fn a_disk_is_not_spoken_of_as_a_machine() {
    use rmp_proto::abi::Ailment;
    for (ailment, start) in [
        (Ailment::Hung, "the disk does not answer"),
        (Ailment::Errors, "the disk answers with errors"),
        (Ailment::None, "the disk fails or"),
    ] {
        let mut disk = crate::fixtures::disk(1 << 30);
        disk.ailment = ailment;
        let text = of_store(&disk);
        assert!(
            text.starts_with(start) && !text.contains("network"),
            "{text}"
        );
    }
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
