// SPDX-License-Identifier: MIT OR GPL-2.0

//! Asking the module how a device is doing, by the newest calls that it knows.

use crate::system::{control::MISMATCH, device::Device};
use crate::views::refusal;
use anyhow::{anyhow, bail, ensure, Result};
use rmp_proto::abi::{
    Cause, DescribeDevice, DescribeStore, DeviceReport, DeviceStatus, GetDevice, GetStore, Health,
    Policy, StoreReport, StoreStatus, Transport,
};

impl Device {
    pub fn describe(&self) -> Result<DeviceReport> {
        let device = self.number;
        let Some(answer) = self.control.call_if_known(&DescribeDevice { device })? else {
            return Ok(from_fixed_record(self.call(&GetDevice { device })?));
        };
        let report = answer.map_err(|why| anyhow!("{self}: {}", refusal::explain(&why)))?;
        // A record that cannot be decoded reads as its default, which is healthy.
        ensure!(report.status.settings.pages > 0, "{self}: {MISMATCH}");
        Ok(report)
    }

    /// Its donors and its fallback disk.
    pub fn describe_stores(&self) -> Result<Vec<StoreReport>> {
        let (device, mut stores) = (self.number, Vec::<StoreReport>::new());
        loop {
            let first = stores.last().map_or(0, |last| last.status.store + 1);
            let answer = match self
                .control
                .call_if_known(&DescribeStore { device, first })?
            {
                Some(answer) => answer,
                None => (self.try_call(&GetStore { device, first })?).map(|status| StoreReport {
                    status,
                    ..StoreReport::default()
                }),
            };
            match answer {
                Ok(store) if store.status.store < first => bail!("{self}: {MISMATCH}"),
                Ok(store) => stores.push(store),
                Err(why) if why.cause == Cause::NoSuchStore => return Ok(stores),
                Err(why) => bail!("{self}: {}", refusal::explain(&why)),
            }
        }
    }

    pub fn describe_donors(&self) -> Result<Vec<StoreReport>> {
        let mut stores = self.describe_stores()?;
        stores.retain(|store| store.status.transport != Transport::Disk);
        Ok(stores)
    }

    pub fn status(&self) -> Result<DeviceStatus> {
        Ok(self.describe()?.status)
    }

    pub fn donors(&self) -> Result<Vec<StoreStatus>> {
        Ok(Vec::from_iter(
            self.describe_donors()?.iter().map(|donor| donor.status),
        ))
    }
}

/// What can be told of a device whose module gives no verdict.
pub fn from_fixed_record(status: DeviceStatus) -> DeviceReport {
    let (census, health) = (&status.condition.census, status.condition.health);
    DeviceReport {
        status,
        survives_one_loss: status.settings.policy != Policy::None
            && census.unprotected + census.unreachable + census.disk_only == 0
            && (census.protected > 0 || health == Health::Healthy),
        ..DeviceReport::default()
    }
}

#[cfg(test)]
mod tests {
    use crate::{
        fixtures::{fail, state, Module},
        views::report::{Report, State},
    };
    use rmp_proto::abi::{Ailment, DeviceStatus};

    #[test]
    fn a_new_module_gives_the_verdict_and_an_old_one_the_fixed_records() {
        let troubled = state(|device, donors| {
            device.overdue = 2;
            fail(&mut donors[1], Ailment::Errors);
        });
        let read = |module: Module| Report::read(&module.device()).unwrap();
        let new = read(Module::new([troubled.clone()]));
        assert_eq!((new.survives_one_loss, new.overdue), (false, 2));
        assert_eq!(new.donors[1].state, State::Failing);
        let old = read(Module::released([troubled]));
        assert_eq!((old.survives_one_loss, old.overdue), (true, 0));
        assert_eq!(
            (old.donors.len(), old.donors[1].state),
            (2, State::Probation)
        );

        let on_disk = state(|device, _| device.status.condition.census.disk_only = 1);
        assert!(!read(Module::released([on_disk])).survives_one_loss);
    }

    #[test]
    fn a_record_that_reads_as_its_default_is_refused() {
        let blank = state(|device, _| device.status = DeviceStatus::default());
        let error = Module::new([blank]).device().describe().unwrap_err();
        assert!(error.to_string().contains("matching versions"), "{error}");
    }
}
