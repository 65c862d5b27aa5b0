// SPDX-License-Identifier: MIT OR GPL-2.0

//! Making and destroying devices, and their keys.

use crate::system::{
    control::{ControlDevice, Kernel},
    device::{despite_udev, parse_number, Device},
    fallback::Fallback,
    process, records, swap,
};
use crate::views::refusal;
use crate::{
    cli::{self, KeyChoice},
    dscp::Dscp,
    settings::PAGE,
    warn,
};
use anyhow::{anyhow, bail, Context, Result};
use rmp_config::{KeyFile, NamedKey, Size};
use rmp_proto::{
    abi::{
        Ailment, Cause, Create, Destroy, SetKey, Settings, StoreReport, ANY_DEVICE, MAX_DEVICES,
    },
    Text,
};
use std::sync::Arc;

pub const UNENCRYPTED: &str = "pages are not encrypted, so donors and the network can read them";

impl KeyChoice {
    pub fn load(&self) -> Result<NamedKey> {
        let file = KeyFile::load(&self.key_file)?;
        Ok(file.choose(self.key_name.as_deref())?.clone())
    }
}

pub fn keygen(args: &cli::Keygen) -> Result<()> {
    match &args.add {
        Some(name) => rmp_config::add_key(&args.path, name)?,
        None => rmp_config::create_key_file(&args.path, args.name.as_deref())?,
    }
    Ok(())
}

pub fn run(wanted: Option<&str>, args: &cli::Create) -> Result<()> {
    let settings = args
        .choices
        .settings()
        .map_err(|invalid| anyhow!("--{}: {}", invalid.setting, invalid.cause))?;
    let number = wanted.map(|name| {
        let last = MAX_DEVICES - 1;
        parse_number(name)
            .with_context(|| format!("--device: '{name}' is not valid; choose rmp0 to rmp{last}"))
    });
    let (number, key) = (number.transpose()?, args.key.load()?);
    let fallback = args.choices.fallback.as_deref();
    let fallback = fallback.map(|path| Fallback::inspect(path, &settings, args.force));
    let fallback = fallback.transpose()?;
    let dscp = args.choices.dscp.unwrap_or_default();
    let device = create(Kernel::load()?, number, settings, dscp, &key, fallback)?;
    if !settings.encrypt {
        warn(format!("{UNENCRYPTED}; --encrypt prevents that"));
    }
    println!("{device}");
    Ok(())
}

/// Makes a device, or leaves nothing behind.
pub fn create(
    control: Arc<dyn ControlDevice>,
    number: Option<u32>,
    settings: Settings,
    Dscp(dscp): Dscp,
    key: &NamedKey,
    fallback: Option<Fallback>,
) -> Result<Device> {
    process::defer_interrupts();
    let disk = fallback.as_ref().map(Fallback::attach).transpose()?;
    let disk_path = disk.as_ref().map_or("", |disk| &disk.path);
    let request = Create {
        device: number.unwrap_or(ANY_DEVICE),
        settings,
        key: *key.secret(),
        machine: rmp_identity::machine_id(),
        name: Text::new(&rmp_identity::host_name()).unwrap_or_default(),
        fallback: Text::new(disk_path)
            .with_context(|| format!("{disk_path}: the path is too long; use a shorter one"))?,
        secret: rmp_identity::machine_secret(),
        dscp,
    };
    let answer = match control.call_if_known(&request)? {
        Some(answer) => answer,
        None if dscp != 0 => bail!(
            "the loaded rmp_blk is too old to set a DSCP; load the one that came with this \
             rmpctl, or leave dscp out"
        ),
        // An older module has no use for the secret.
        None => control.call(&Create {
            secret: Default::default(),
            ..request
        })?,
    };
    let number = answer.map_err(|why| match why.cause {
        Cause::Exists => anyhow!(
            "/dev/rmp{} exists already; choose another --device, or destroy it first",
            request.device
        ),
        _ => anyhow!(
            "cannot create a device of {}: {}",
            Size(settings.pages * PAGE),
            refusal::explain(&why)
        ),
    })?;
    let device = Device { control, number };
    records::forget(number);
    // Only now, so that a refused device costs the disk nothing.
    if let Some(Err(error)) = fallback.map(|fallback| fallback.claim()) {
        destroy(&device)?;
        return Err(error);
    }
    Ok(device)
}

pub fn set_key(device: &Device, key: &NamedKey) -> Result<()> {
    records::forget_key(device.number);
    device.call(&SetKey {
        device: device.number,
        key: *key.secret(),
    })?;
    records::set_key(device.number, key)?;
    for donor in device.donors()?.iter().filter(|donor| donor.previous_key) {
        let name = donor.label;
        warn(format!(
            "{name} lacks the new key; add it there before you remove the old"
        ));
    }
    Ok(())
}

pub fn destroy(device: &Device) -> Result<()> {
    let request = Destroy {
        device: device.number,
    };
    let is_hung = |store: &StoreReport| store.ailment == Ailment::Hung;
    if let Some(disk) = device.describe_stores()?.into_iter().find(is_hung) {
        let disk = disk.status.label;
        warn(format!("the fallback disk {disk} does not answer, and {device} cannot be destroyed until it does"));
    }
    let call = || {
        let answer = device.try_call(&request)?;
        let on = swap::active_paths(device).join(" ");
        if answer.is_err_and(|why| why.cause == Cause::InUse) && !on.is_empty() {
            bail!("cannot destroy {device}: it is in use as swap; first run: swapoff {on}");
        }
        Ok(answer)
    };
    if let Err(why) = despite_udev(call)? {
        bail!("cannot destroy {device}: {}", refusal::explain(&why));
    }
    records::forget(device.number);
    Ok(())
}
