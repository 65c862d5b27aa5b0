// SPDX-License-Identifier: MIT OR GPL-2.0

//! How a scenario is declared.

use anyhow::Result;
use rmp_qemu::{Guest, Lab};

#[derive(Clone, Copy)]
pub enum Body {
    Alone(fn(&Lab) -> Result<()>),
    Shared(fn(&Lab, &Guest) -> Result<()>),
}

/// The runs that include a scenario without its being named.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suite {
    /// Every full run, on any kernel.
    Both,
    /// Every full run but the debug kernel's.
    Stock,
    /// The full run of `make test` alone, since it picks its own kernels or needs none.
    Test,
    /// The debug kernel's run alone, which is the last of `make soak`.
    Soak,
    /// The soak's part `long` alone: it takes too long for `make test`.
    Long,
    /// That part, and the soak's full runs on other kernels.
    AllSoaks,
    /// None: it needs a large machine.
    Named,
}

#[derive(Clone, Copy)]
pub struct Scenario {
    pub name: &'static str,
    pub body: Body,
    pub suite: Suite,
    pub is_short: bool,
    pub limit_seconds: u64,
    pub prepare: Option<fn() -> Result<()>>,
}

impl Scenario {
    const fn new(name: &'static str, body: Body) -> Self {
        Self {
            name,
            body,
            suite: Suite::Both,
            is_short: false,
            limit_seconds: 600,
            prepare: None,
        }
    }

    /// A scenario that boots its own guests, in a lab of its own.
    pub const fn alone(name: &'static str, body: fn(&Lab) -> Result<()>) -> Self {
        Self::new(name, Body::Alone(body))
    }

    /// A scenario that saves a boot: it gets an ordinary guest, which its neighbours in the list
    /// use too. It must leave that as it found it, with no device.
    pub const fn shared(name: &'static str, body: fn(&Lab, &Guest) -> Result<()>) -> Self {
        Self::new(name, Body::Shared(body))
    }

    /// Puts it in the short set too, which runs on the kernels that get no full run.
    pub const fn short(mut self) -> Self {
        self.is_short = true;
        self
    }

    /// Leaves it out of some runs.
    pub const fn only_in(self, suite: Suite) -> Self {
        Self { suite, ..self }
    }

    /// Runs `prepare` first, as the user and outside the lab, where it can fetch and build.
    pub const fn needs(mut self, prepare: fn() -> Result<()>) -> Self {
        self.prepare = Some(prepare);
        self
    }
}

/// Shows a measurement beside the scenario's result. Times are reported, never asserted.
#[macro_export]
macro_rules! report {
    ($($text:tt)*) => {
        println!("{}{}", $crate::worker::NOTE, format_args!($($text)*))
    };
}
