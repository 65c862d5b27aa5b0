// SPDX-License-Identifier: MIT OR GPL-2.0

//! A spill disk that fails. One that hangs needs a guest: see the scenario `half-working-disk`.

use crate::harness::{until, Daemon, SLAB};
use anyhow::Result;
use rmp_admin::donor::SpillDisk;
use rmp_proto::control::SpillHealth;
use rmp_proto::data::Status;
use rmp_proto::MIN_SLAB_PAGES as ROWS;

#[test]
fn a_failing_disk_is_noticed_reported_and_forgiven() -> Result<()> {
    assert_eq!(Daemon::start("")?.status()?.spill_disk, SpillDisk::None);
    let config = "spill = 'spill'\nmetrics = '127.0.0.1:0'";
    let daemon = Daemon::start(config)?;
    let mut tenant = daemon.tenant(1)?;
    daemon
        .home
        .configure(&format!("{config}\nreserve = '1P'"))?;
    daemon.reload()?;
    until("a spill", || {
        Ok(tenant.control.ping()?.spilled_bytes == SLAB)
    })?;
    for (limit, health, shown, write) in [
        (
            SLAB / 2,
            SpillHealth::Failing,
            SpillDisk::Failing,
            Status::DiskError,
        ),
        (
            2 * SLAB,
            SpillHealth::Working,
            SpillDisk::Working,
            Status::Done,
        ),
    ] {
        let is_bad = health != SpillHealth::Working;
        daemon.limit_file_size(limit);
        until("the news", || Ok(tenant.control.vitals()?.spill == health))?;
        let (status, wanted) = (daemon.status()?, u64::from(is_bad) * SLAB);
        assert_eq!((status.spill_disk, status.wanted_bytes), (shown, wanted));
        assert_eq!(tenant.control.ping()?.wanted_bytes, wanted);
        let sample = format!("\nrmp_donor_spill_disk_failing {}\n", u8::from(is_bad));
        assert!(daemon.metrics()?.contains(&sample));
        assert_eq!(tenant.data.write(0, ROWS - 1, 2)?, write);
        tenant.has(1)?;
    }
    daemon.await_log("the spill disk works again")?;
    assert_eq!(daemon.home.log().matches("the spill disk").count(), 2);
    Ok(())
}

#[test]
fn a_spill_directory_that_has_gone_bad_keeps_no_key_from_being_reloaded() -> Result<()> {
    let daemon = Daemon::start("spill = 'spill'")?;
    std::fs::remove_dir(daemon.home.path("spill"))?;
    assert!(daemon.reload()?.contains("reloaded"));
    Ok(())
}
