// SPDX-License-Identifier: MIT OR GPL-2.0

//! One `/dev/rmpN`, and the names that it goes by.

use crate::limits;
use crate::system::{
    control::{Answer, ControlDevice, Kernel},
    records,
};
use crate::views::refusal;
use anyhow::{anyhow, bail, Result};
use rmp_proto::abi::{Call, Cause, Endpoint, ListDevices, MAX_AREAS, MAX_DEVICES};
use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6},
    sync::Arc,
    thread,
    time::Instant,
};

#[derive(Clone)]
pub struct Device {
    pub control: Arc<dyn ControlDevice>,
    pub number: u32,
}

/// The N of `/dev/rmpN`, `rmpN` or `N`.
pub fn parse_number(text: &str) -> Option<u32> {
    let name = text.strip_prefix("/dev/").unwrap_or(text);
    let digits = name.strip_prefix("rmp").unwrap_or(name);
    digits.parse().ok().filter(|&number| number < MAX_DEVICES)
}

/// The N of `/dev/rmpNaK` or `rmpNaK`, which is how `swapon` lists a device's further areas.
fn parse_area(text: &str) -> Option<u32> {
    let (device, index) = text.rsplit_once('a')?;
    let is_area = (1..MAX_AREAS).contains(&index.parse().ok()?) && device.contains("rmp");
    parse_number(device).filter(|_| is_area)
}

impl Device {
    /// The number that a name, a link in `/dev/rmp`, `/dev/rmpN`, `rmpN`, `N` or an area stands for.
    pub fn number_of(text: &str) -> Option<u32> {
        let in_links = text.strip_prefix(records::LINKS);
        let name = in_links.and_then(|rest| rest.strip_prefix('/'));
        records::number(name.unwrap_or(text))
            .or_else(|| parse_number(text))
            .or_else(|| parse_area(text))
    }

    /// All devices, which is none if the module is not loaded.
    pub fn existing() -> Result<Vec<Self>> {
        match Kernel::is_loaded() {
            true => Self::all(&Kernel::open()?),
            false => Ok(Vec::new()),
        }
    }

    /// The device that was made from the file of this name, if it is up.
    pub fn named(name: &str) -> Result<Option<Self>> {
        let mut all = Self::existing()?.into_iter();
        Ok(all.find(|device| device.name().as_deref() == Some(name)))
    }

    pub fn all(control: &Arc<dyn ControlDevice>) -> Result<Vec<Self>> {
        let present = control.call(&ListDevices { reserved: 0 })?;
        let present = present.map_err(|why| anyhow!(refusal::explain(&why)))?;
        let numbers = (0..MAX_DEVICES).filter(|number| present >> number & 1 == 1);
        let device = |number| Self {
            control: control.clone(),
            number,
        };
        Ok(numbers.map(device).collect())
    }

    /// The device that the operator named, or else all; at least one.
    pub fn matching(control: Arc<dyn ControlDevice>, wanted: Option<&str>) -> Result<Vec<Self>> {
        let all = Self::all(&control)?;
        if all.is_empty() {
            bail!("there is no rmp device; make one with `rmpctl up` or `rmpctl create`");
        }
        let Some(wanted) = wanted else { return Ok(all) };
        let number = Self::number_of(wanted);
        match all.iter().find(|device| Some(device.number) == number) {
            Some(device) => Ok(vec![device.clone()]),
            None => bail!(
                "there is no device '{wanted}'; give --device one of: {}",
                list(&all)
            ),
        }
    }

    /// The device that the operator named, or else the only one.
    pub fn choose(control: Arc<dyn ControlDevice>, wanted: Option<&str>) -> Result<Self> {
        match Self::matching(control, wanted)?.as_slice() {
            [only] => Ok(only.clone()),
            all => bail!(
                "there are several devices; give --device one of: {}",
                list(all)
            ),
        }
    }

    /// The name of the file that it was made from.
    pub fn name(&self) -> Option<String> {
        records::name(self.number)
    }

    /// Whether it has yet to be destroyed, as far as can be told.
    pub fn exists(&self) -> bool {
        Self::all(&self.control).map_or(true, |all| all.iter().any(|d| d.number == self.number))
    }

    pub fn try_call<C: Call>(&self, request: &C) -> Result<Answer<C::Answer>> {
        self.control.call(request)
    }

    /// Makes a call that has no reason to be refused.
    pub fn call<C: Call>(&self, request: &C) -> Result<C::Answer> {
        self.try_call(request)?
            .map_err(|why| anyhow!("{self}: {}", refusal::explain(&why)))
    }
}

/// Repeats a call while only udev may be in its way.
pub fn despite_udev<T>(mut call: impl FnMut() -> Result<Answer<T>>) -> Result<Answer<T>> {
    let deadline = Instant::now() + limits::UDEV_WAIT;
    loop {
        match call()? {
            Err(why) if why.cause == Cause::InUse && Instant::now() < deadline => {
                thread::sleep(limits::POLL)
            }
            answer => return Ok(answer),
        }
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/dev/rmp{}", self.number)
    }
}

/// The items, with commas between them.
pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(", ")
}

pub fn to_endpoint(address: SocketAddr) -> Endpoint {
    let (ip, scope) = match address {
        SocketAddr::V4(v4) => (v4.ip().to_ipv6_mapped(), 0),
        SocketAddr::V6(v6) => (*v6.ip(), v6.scope_id()),
    };
    Endpoint {
        ip: ip.octets(),
        port: address.port(),
        scope,
    }
}

pub fn from_endpoint(endpoint: &Endpoint) -> SocketAddr {
    match Ipv6Addr::from(endpoint.ip).to_canonical() {
        IpAddr::V6(ip) => SocketAddrV6::new(ip, endpoint.port, 0, endpoint.scope).into(),
        ip => SocketAddr::new(ip, endpoint.port),
    }
}

/// An address as the module will report it.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    from_endpoint(&to_endpoint(address))
}

#[test]
fn an_area_stands_for_its_device() {
    assert_eq!(Device::number_of("/dev/rmp12a1"), Some(12));
    assert_eq!(Device::number_of("rmp0a7"), Some(0));
    for other in ["0a1", "rmp0a", "rmp0a0", "rmp0a8", "rmpa1", "/dev/sda1"] {
        assert_eq!(parse_area(other), None, "{other}");
    }
}
