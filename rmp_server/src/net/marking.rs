// SPDX-License-Identifier: MIT OR GPL-2.0

//! Marks a connection's replies for the queues on their way: with a priority for this machine's, and
//! for the network's with the DSCP that the client has called with.

use libc::c_int;
use rmp_proto::handshake::Channel;
use socket2::SockRef;
use std::io::{self, ErrorKind};
use std::net::TcpStream;
use std::os::fd::AsRawFd;

/// `TC_PRIO_INTERACTIVE`, which is the highest that takes no privilege.
const URGENT: u32 = 6;
/// The other two bits of the byte are ECN's, which TCP sets itself.
const DSCP_BITS: u32 = 0xfc;

pub fn mark(stream: &TcpStream, channel: Channel) -> io::Result<()> {
    let mirrored = mirror_dscp(stream);
    // It comes second, as setting IPv4's byte sets a priority too.
    SockRef::from(stream).set_priority(match channel {
        Channel::Control | Channel::Fault | Channel::Queue => URGENT,
        Channel::Bulk => 0,
    })?;
    mirrored
}

/// The kernel keeps the byte of the packet that completed TCP's handshake. It tells that only while
/// it is asked for each packet's, which under IPv6 costs a copy of each, so that is turned off again.
fn mirror_dscp(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    // An IPv4 client of an IPv6 socket takes IPv4's options.
    if stream.peer_addr()?.ip().to_canonical().is_ipv4() {
        socket.set_recv_tos_v4(true)?;
        let byte = received(stream, libc::IPPROTO_IP, libc::IP_PKTOPTIONS);
        socket.set_recv_tos_v4(false)?;
        socket.set_tos_v4(byte? & DSCP_BITS)
    } else {
        socket.set_recv_tclass_v6(true)?;
        let byte = received(stream, libc::IPPROTO_IPV6, libc::IPV6_2292PKTOPTIONS);
        socket.set_recv_tclass_v6(false)?;
        socket.set_tclass_v6(byte? & DSCP_BITS)
    }
}

/// The number in the only control message that an option gives.
fn received(stream: &TcpStream, level: c_int, option: c_int) -> io::Result<u32> {
    #[repr(C)]
    struct Message(libc::cmsghdr, u32);
    // SAFETY: It holds only integers.
    let mut message: Message = unsafe { std::mem::zeroed() };
    let (into, mut length) = (&raw mut message, size_of::<Message>() as libc::socklen_t);
    // SAFETY: The descriptor is open, and the call fills at most `length` bytes.
    if unsafe { libc::getsockopt(stream.as_raw_fd(), level, option, into.cast(), &mut length) } < 0
    {
        return Err(io::Error::last_os_error());
    }
    match (message.0.cmsg_level, message.0.cmsg_type) {
        (libc::IPPROTO_IP, libc::IP_TOS) | (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => Ok(message.1),
        _ => Err(ErrorKind::Unsupported.into()),
    }
}
