//! libc's calls on a socket.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use memwatch_core::sql::wire::{Decoder, Direction, Peer};

use super::descriptors::SOCKETS;
use super::socket::{Layer, Socket, inode_of};
use crate::hooks::call::{Call, Flow};
use crate::hooks::sql::foreign::{array, checked_bytes, lossy};
use crate::hooks::sql::{self, outer};
use crate::runtime::{guarded, process, shelter, sys};

/// How a call names its bytes.
pub const BUFFER: u8 = 0;
pub const VECTOR: u8 = 1;
pub const MESSAGE: u8 = 2;

pub const NO_FLAGS: usize = usize::MAX;

/// The kernel's limit on the parts of one call.
const MOST_PARTS: usize = 1024;

/// `None` for a family that no database listens on.
fn peer(address: &[u8]) -> Option<Peer> {
    let (family, rest) = address.split_first_chunk()?;
    let ip: IpAddr = match u16::from_ne_bytes(*family).into() {
        libc::AF_INET => Ipv4Addr::from(*rest.get(2..)?.first_chunk::<4>()?).into(),
        libc::AF_INET6 => Ipv6Addr::from(*rest.get(6..)?.first_chunk::<16>()?).into(),
        libc::AF_UNIX => {
            let (mark, path) = rest
                .strip_prefix(&[0])
                .map_or(("", rest), |name| ("@", name));
            let path = lossy(path.split(|&byte| byte == 0).next()?);
            return Some(Peer {
                address: Some(format!("{mark}{path}")),
                port: None,
            });
        }
        _ => return None,
    };
    Some(Peer {
        address: Some(ip.to_canonical().to_string()),
        port: Some(u16::from_be_bytes(*rest.first_chunk()?)),
    })
}

fn is_stream(descriptor: i32) -> bool {
    let (mut kind, mut len) = (0i32, 4u32);
    let [level, option] = [libc::SOL_SOCKET, libc::SO_TYPE].map(|number| number as usize);
    let arguments = [
        descriptor as usize,
        level,
        option,
        &raw mut kind as usize,
        &raw mut len as usize,
    ];
    // SAFETY: the kernel fills the two numbers.
    unsafe { sys::call(libc::SYS_getsockopt, &arguments) }.is_ok() && kind == libc::SOCK_STREAM
}

pub fn after_connect(call: &mut Call) {
    let descriptor = call.arg(0) as i32;
    let is_under_way =
        call.result() as i32 == 0 || matches!(shelter::errno(), libc::EINPROGRESS | libc::EINTR);
    if !is_under_way || !is_stream(descriptor) || process::is_vfork_child() {
        return;
    }
    let peer = checked_bytes(call.arg(1), call.arg(2) as u32 as usize).and_then(peer);
    match peer
        .zip(inode_of(descriptor))
        .filter(|_| !outer::is_in_library())
    {
        Some((peer, inode)) => {
            super::hook_traffic(call.library().module());
            let decoder = Decoder::new(peer, sql::is_detailed());
            SOCKETS.with(|sockets| sockets.follow(descriptor, inode, decoder, call.place()));
        }
        None if super::is_followed(descriptor) => {
            SOCKETS.with(|sockets| sockets.link(descriptor, None, call.place()))
        }
        None => {}
    }
}

#[inline]
fn on_socket(call: &Call, index: usize, work: impl FnOnce(&mut Socket)) {
    SOCKETS.with(|sockets| {
        let descriptor = call.arg(index) as i32;
        match sockets.inode(descriptor) {
            Some(inode) => sockets.work_on(inode, call.place(), work),
            None => sockets.link(descriptor, None, call.place()),
        }
    });
}

/// The address and length of each part.
fn parts<const SHAPE: u8>(call: &Call) -> impl Iterator<Item = [usize; 2]> {
    const PARTS_IN_MESSAGE: usize = 16;
    let [address, count] = match SHAPE {
        BUFFER => [0, 0],
        VECTOR => [call.arg(1), call.arg(2) as u32 as usize],
        _ => guarded::read_value(call.arg(1) + PARTS_IN_MESSAGE).unwrap_or_default(),
    };
    let only = (SHAPE == BUFFER).then(|| [call.arg(1), call.arg(2)]);
    only.into_iter()
        .chain(array(address, count.min(MOST_PARTS)))
}

pub fn before_send<const SHAPE: u8>(call: &mut Call) -> Flow {
    let bytes = parts::<SHAPE>(call).map_while(|[address, len]| checked_bytes(address, len));
    on_socket(call, 0, |socket| {
        socket.offer(Layer::Socket, bytes, call.place())
    });
    Flow::Observe
}

fn is_hang_up(errno: i32) -> bool {
    use libc::{ECONNABORTED, ECONNREFUSED, ECONNRESET, EHOSTUNREACH, EPIPE, ETIMEDOUT};
    matches!(
        errno,
        EPIPE | ECONNRESET | ECONNABORTED | ECONNREFUSED | ETIMEDOUT | EHOSTUNREACH
    )
}

pub fn after_send(call: &mut Call) {
    let errno = shelter::errno();
    on_socket(call, 0, |socket| {
        match usize::try_from(call.result() as isize) {
            Ok(count) => socket.note_sent(Layer::Socket, count),
            Err(_) if is_hang_up(errno) => {
                socket.decode(call.place(), |decoder, out| decoder.hang_up(out))
            }
            Err(_) => {}
        }
    });
}

pub fn after_receive<const SHAPE: u8, const FLAGS: usize>(call: &mut Call) {
    let (errno, place) = (shelter::errno(), call.place());
    let flags = if FLAGS == NO_FLAGS {
        0
    } else {
        call.arg(FLAGS) as i32
    };
    let has_ended = match call.result() as isize {
        ..0 => is_hang_up(errno),
        0 => parts::<SHAPE>(call).any(|[_, len]| len > 0),
        _ => false,
    };
    if has_ended {
        return on_socket(call, 0, |socket| {
            socket.decode(place, |decoder, out| decoder.hang_up(out))
        });
    }
    let mut left = (call.result() as isize).max(0) as usize;
    if left == 0 || flags & (libc::MSG_PEEK | libc::MSG_OOB | libc::MSG_ERRQUEUE) != 0 {
        return;
    }
    if flags & libc::MSG_TRUNC != 0 {
        bypass::<0, 0>(call);
        return;
    }
    on_socket(call, 0, |socket| {
        for [address, len] in parts::<SHAPE>(call) {
            let len = len.min(left);
            left -= len;
            // SAFETY: the kernel has just stored these bytes.
            let bytes = unsafe { sql::foreign::bytes(address, len) };
            socket.feed(Layer::Socket, Direction::Received, bytes, place);
        }
    });
}

/// For a call that moves bytes of one of these two arguments where we cannot see them.
pub fn bypass<const FIRST: usize, const SECOND: usize>(call: &mut Call) -> Flow {
    let reason = "the program moves its bytes with a call that memwatch cannot see into";
    for index in [FIRST, SECOND] {
        if super::is_followed(call.arg(index) as i32) {
            on_socket(call, index, |socket| {
                socket.decode(call.place(), |decoder, out| decoder.give_up(reason, out))
            });
        }
    }
    Flow::Pass
}

/// A vfork child shares our memory, but has descriptors of its own.
fn changing_descriptors(work: impl FnOnce(&mut super::descriptors::Sockets)) {
    if !process::is_vfork_child() {
        SOCKETS.with(work);
    }
}

pub fn before_close<const INDEX: usize>(call: &mut Call) -> Flow {
    changing_descriptors(|sockets| sockets.link(call.arg(INDEX) as i32, None, call.place()));
    Flow::Pass
}

pub fn after_closing_many(call: &mut Call) {
    changing_descriptors(|sockets| sockets.sweep(call.place()));
}

pub fn after_duplicate(call: &mut Call) {
    let (old, new) = (call.arg(0) as i32, call.result() as i32);
    if new >= 0 && new != old {
        changing_descriptors(|sockets| sockets.link(new, sockets.inode(old), call.place()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_family_of_address_is_named() {
        let name = |bytes: &[&[u8]]| peer(&bytes.concat()).map(|peer| peer.to_string());
        assert_eq!(
            name(&[&[2, 0, 0x15, 0x38, 10, 0, 0, 1]]).unwrap(),
            "10.0.0.1 port 5432"
        );
        assert_eq!(
            name(&[&[10, 0, 0, 80], &[0; 19], &[1]]).unwrap(),
            "::1 port 80"
        );
        assert_eq!(name(&[&[1, 0], b"/run/db\0junk"]).unwrap(), "/run/db");
        assert_eq!(name(&[&[1, 0], b"\0db"]).unwrap(), "@db");
        assert_eq!(name(&[&[16, 0, 0, 0]]), None);
        assert_eq!(name(&[&[2, 0, 1]]), None);
    }
}
