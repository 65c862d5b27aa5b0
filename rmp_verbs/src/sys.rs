// SPDX-License-Identifier: MIT OR GPL-2.0

//! rdma-core's stable ABI, under its own names.

pub(crate) use crate::generated::*;
use std::{io, sync::OnceLock};

/// Loads the libraries on the first call.
pub(crate) fn api() -> io::Result<&'static Api> {
    static API: OnceLock<Result<Api, libloading::Error>> = OnceLock::new();
    // SAFETY: It is rdma-core's library, whose headers the signatures come from. It depends on
    // libibverbs.so.1, whose symbols are found through it.
    let load = || unsafe { Api::new("librdmacm.so.1") };
    API.get_or_init(load).as_ref().map_err(|cause| {
        io::Error::new(
            io::ErrorKind::Unsupported,
            format!(
                "rdma-core cannot be loaded ({cause}); install librdmacm1 and ibverbs-providers"
            ),
        )
    })
}
