// SPDX-License-Identifier: MIT OR GPL-2.0

//! rdma-core's stable ABI, under its own names. `tests/layout.rs` checks it against the headers.
//!
//! A struct that only the library allocates is declared up to the last field that is used.

#![allow(non_camel_case_types)]

use libc::{c_int, c_uint, c_void, sockaddr};
use libloading::Library;
use std::{io, sync::OnceLock};

/// Declares structs and constants, and lists them as C expressions with the values assumed here.
macro_rules! abi {
    ($(struct $name:ident $(= $size:ident)? {
        $($field:ident $(as $path:literal)?: $type:ty,)*
        $(; $padding:ty)?
    })* $(const $constant:ident: $constant_type:ty = $value:expr;)*) => {
        $(#[repr(C)]
        pub struct $name {
            $(pub $field: $type,)*
            $(pub rest: $padding,)?
        })*
        $(pub const $constant: $constant_type = $value;)*

        /// Everything that this module assumes, as pairs of a C expression and its value.
        pub fn assumptions() -> Vec<(String, usize)> {
            let mut all = vec![$((stringify!($constant).to_owned(), $constant as usize),)*];
            $(
                let name = concat!("struct ", stringify!($name));
                $(all.push((format!("{}({name})", stringify!($size)), size_of::<$name>()));)?
                $(if let Some(path) = [$($path,)? stringify!($field)].first().filter(|path| !path.starts_with('_')) {
                    all.push((format!("offsetof({name}, {path})"), std::mem::offset_of!($name, $field)));
                    all.push((format!("sizeof((({name} *)0)->{path})"), size_of::<$type>()));
                })*
            )*
            all
        }
    };
}

abi! {
    struct ibv_context {
        _before: [usize; 12],
        poll_cq as "ops.poll_cq": unsafe extern "C" fn(*mut ibv_cq, c_int, *mut ibv_wc) -> c_int,
        _between: [usize; 13],
        post_send as "ops.post_send":
            unsafe extern "C" fn(*mut ibv_qp, *mut ibv_send_wr, *mut *mut ibv_send_wr) -> c_int,
    }
    struct ibv_pd {
        context: *mut ibv_context,
    }
    struct ibv_cq {
        context: *mut ibv_context,
    }
    struct ibv_qp {
        context: *mut ibv_context,
    }
    struct ibv_mr {
        context: *mut ibv_context,
        pd: *mut ibv_pd,
        addr: *mut c_void,
        length: usize,
        handle: u32,
        lkey: u32,
        rkey: u32,
    }
    struct ibv_qp_init_attr = sizeof {
        qp_context: *mut c_void,
        send_cq: *mut ibv_cq,
        recv_cq: *mut ibv_cq,
        srq: *mut c_void,
        max_send_wr as "cap.max_send_wr": u32,
        max_recv_wr as "cap.max_recv_wr": u32,
        max_send_sge as "cap.max_send_sge": u32,
        max_recv_sge as "cap.max_recv_sge": u32,
        max_inline_data as "cap.max_inline_data": u32,
        qp_type: c_uint,
        sq_sig_all: c_int,
    }
    struct ibv_sge = sizeof {
        addr: u64,
        length: u32,
        lkey: u32,
    }
    struct ibv_send_wr = sizeof {
        wr_id: u64,
        next: *mut ibv_send_wr,
        sg_list: *mut ibv_sge,
        num_sge: c_int,
        opcode: c_uint,
        send_flags: c_uint,
        imm_data: u32,
        remote_addr as "wr.rdma.remote_addr": u64,
        rkey as "wr.rdma.rkey": u32,
        ; [u64; 9]
    }
    struct ibv_wc = sizeof {
        wr_id: u64,
        status: c_uint,
        ; [u32; 9]
    }
    struct rdma_event_channel {
        fd: c_int,
    }
    struct rdma_cm_id {
        verbs: *mut ibv_context,
        channel: *mut rdma_event_channel,
        context: usize,
        qp: *mut ibv_qp,
    }
    struct rdma_conn_param = sizeof {
        private_data: *const u8,
        private_data_len: u8,
        responder_resources: u8,
        initiator_depth: u8,
        flow_control: u8,
        retry_count: u8,
        rnr_retry_count: u8,
        srq: u8,
        qp_num: u32,
    }
    struct rdma_cm_event {
        id: *mut rdma_cm_id,
        listen_id: *mut rdma_cm_id,
        event: c_uint,
        status: c_int,
        conn as "param.conn": rdma_conn_param,
    }

    const IBV_ACCESS_LOCAL_WRITE: c_int = 1;
    const IBV_ACCESS_REMOTE_WRITE: c_int = 2;
    const IBV_ACCESS_REMOTE_READ: c_int = 4;
    const IBV_QPT_RC: c_uint = 2;
    const IBV_WR_RDMA_WRITE: c_uint = 0;
    const IBV_WR_RDMA_READ: c_uint = 4;
    const IBV_SEND_SIGNALED: c_uint = 2;
    const IBV_WC_SUCCESS: c_uint = 0;
    const IBV_WC_REM_ACCESS_ERR: c_uint = 10;
    const RDMA_PS_TCP: c_uint = 0x106;
    const RDMA_CM_EVENT_ADDR_RESOLVED: c_uint = 0;
    const RDMA_CM_EVENT_ROUTE_RESOLVED: c_uint = 2;
    const RDMA_CM_EVENT_CONNECT_REQUEST: c_uint = 4;
    const RDMA_CM_EVENT_REJECTED: c_uint = 8;
    const RDMA_CM_EVENT_ESTABLISHED: c_uint = 9;
    const RDMA_CM_EVENT_DEVICE_REMOVAL: c_uint = 11;
}

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        /// The libraries' entry points.
        pub(crate) struct Api {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            _library: Library,
        }

        impl Api {
            fn load() -> Result<Self, libloading::Error> {
                // SAFETY: These are rdma-core's functions, with the signatures in its headers.
                // The pointers stay valid, as the library is kept with them.
                unsafe {
                    // It depends on libibverbs.so.1, whose symbols are found through it.
                    let library = Library::new("librdmacm.so.1")?;
                    Ok(Self {
                        $($name: *library.get(stringify!($name).as_bytes())?,)*
                        _library: library,
                    })
                }
            }
        }
    };
}

functions! {
    ibv_get_device_list(*mut c_int) -> *mut *mut c_void;
    ibv_free_device_list(*mut *mut c_void);
    ibv_alloc_pd(*mut ibv_context) -> *mut ibv_pd;
    ibv_dealloc_pd(*mut ibv_pd) -> c_int;
    ibv_reg_mr_iova(*mut ibv_pd, *mut u8, usize, u64, c_int) -> *mut ibv_mr;
    ibv_dereg_mr(*mut ibv_mr) -> c_int;
    ibv_create_cq(*mut ibv_context, c_int, *mut c_void, *mut c_void, c_int) -> *mut ibv_cq;
    ibv_destroy_cq(*mut ibv_cq) -> c_int;
    ibv_destroy_qp(*mut ibv_qp) -> c_int;
    rdma_create_event_channel() -> *mut rdma_event_channel;
    rdma_destroy_event_channel(*mut rdma_event_channel);
    rdma_get_cm_event(*mut rdma_event_channel, *mut *mut rdma_cm_event) -> c_int;
    rdma_ack_cm_event(*mut rdma_cm_event) -> c_int;
    rdma_create_id(*mut rdma_event_channel, *mut *mut rdma_cm_id, usize, c_uint) -> c_int;
    rdma_destroy_id(*mut rdma_cm_id) -> c_int;
    rdma_bind_addr(*mut rdma_cm_id, *const sockaddr) -> c_int;
    rdma_listen(*mut rdma_cm_id, c_int) -> c_int;
    rdma_resolve_addr(*mut rdma_cm_id, *const sockaddr, *const sockaddr, c_int) -> c_int;
    rdma_resolve_route(*mut rdma_cm_id, c_int) -> c_int;
    rdma_create_qp(*mut rdma_cm_id, *mut ibv_pd, *mut ibv_qp_init_attr) -> c_int;
    rdma_connect(*mut rdma_cm_id, *const rdma_conn_param) -> c_int;
    rdma_accept(*mut rdma_cm_id, *const rdma_conn_param) -> c_int;
    rdma_reject(*mut rdma_cm_id, *const c_void, u8) -> c_int;
    rdma_disconnect(*mut rdma_cm_id) -> c_int;
}

/// Loads the libraries on the first call.
pub(crate) fn api() -> io::Result<&'static Api> {
    static API: OnceLock<Result<Api, libloading::Error>> = OnceLock::new();
    API.get_or_init(Api::load).as_ref().map_err(|cause| {
        io::Error::new(
            io::ErrorKind::Unsupported,
            format!(
                "rdma-core cannot be loaded ({cause}); install librdmacm1 and ibverbs-providers"
            ),
        )
    })
}
