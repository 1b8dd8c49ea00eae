//! Which descriptors lead to followed sockets.

use std::sync::atomic::{AtomicU64, Ordering};

use memwatch_core::sql::wire::Decoder;
use rustc_hash::FxHashMap;

use super::socket::{Inode, Socket, inode_of};
use crate::recorder::{self, Place};
use crate::runtime::lock::ForkResetLock;

/// Linux's default for the most descriptors that a process may have.
const MOST_DESCRIPTORS: usize = 1 << 20;

static FOLLOWED: [AtomicU64; MOST_DESCRIPTORS / 64] = [const { AtomicU64::new(0) }; _];

pub static SOCKETS: ForkResetLock<Sockets> = ForkResetLock::new();

#[inline]
fn bit(descriptor: i32) -> Option<(&'static AtomicU64, u64)> {
    let number = descriptor as u32 as usize;
    Some((FOLLOWED.get(number / 64)?, 1 << (number % 64)))
}

/// It needs no lock.
#[inline]
pub fn is_followed(descriptor: i32) -> bool {
    bit(descriptor).is_some_and(|(word, bit)| word.load(Ordering::Relaxed) & bit != 0)
}

#[derive(Default)]
pub struct Sockets {
    by_descriptor: FxHashMap<i32, Inode>,
    by_inode: FxHashMap<Inode, Socket>,
    /// By the random bytes of their ClientHello.
    pub sessions: FxHashMap<[u8; 32], Inode>,
}

impl Sockets {
    pub fn inode(&self, descriptor: i32) -> Option<Inode> {
        self.by_descriptor.get(&descriptor).copied()
    }

    /// Starts on a socket that is being connected, unless that has been done.
    pub fn follow(&mut self, descriptor: i32, inode: Inode, decoder: Decoder, place: Place) {
        if self.inode(descriptor) != Some(inode) {
            self.by_inode
                .entry(inode)
                .or_insert_with(|| Socket::new(inode, decoder));
            self.link(descriptor, Some(inode), place);
        }
    }

    /// From now on the descriptor leads to this socket, or to nothing that is followed.
    pub fn link(&mut self, descriptor: i32, inode: Option<Inode>, place: Place) {
        let Some((word, bit)) = bit(descriptor) else {
            let message =
                format!("SQL on sockets with descriptors from {MOST_DESCRIPTORS} up is not logged");
            return recorder::diagnose("sql_connection_unreadable", message);
        };
        let before = match inode.and_then(|inode| Some((inode, self.by_inode.get_mut(&inode)?))) {
            Some((inode, socket)) => {
                socket.descriptors.push(descriptor);
                word.fetch_or(bit, Ordering::Relaxed);
                self.by_descriptor.insert(descriptor, inode)
            }
            None => {
                word.fetch_and(!bit, Ordering::Relaxed);
                self.by_descriptor.remove(&descriptor)
            }
        };
        if let Some(inode) = before {
            self.work_on(inode, place, |socket| socket.lose(descriptor, place));
        }
    }

    /// Runs `work` on a socket, and lets go of it once nothing more can come of it.
    #[inline]
    pub fn work_on(&mut self, inode: Inode, place: Place, work: impl FnOnce(&mut Socket)) {
        let Some(socket) = self.by_inode.get_mut(&inode) else {
            return;
        };
        let had_session = socket.client_random().is_some();
        work(socket);
        let (random, is_spent) = (socket.client_random(), socket.is_spent());
        if is_spent {
            let descriptors = self
                .by_inode
                .remove(&inode)
                .map(|socket| socket.descriptors);
            for descriptor in descriptors.into_iter().flatten() {
                self.link(descriptor, None, place);
            }
        }
        match random {
            Some(random) if is_spent => drop(self.sessions.remove(&random)),
            Some(random) if !had_session => drop(self.sessions.insert(random, inode)),
            _ => return,
        }
        super::tls::note_sessions(self.sessions.len());
    }

    /// Lets go of the descriptors that were closed out of our sight.
    pub fn sweep(&mut self, place: Place) {
        let all = self.by_descriptor.iter();
        let gone: Vec<_> = all
            .filter(|&(&at, &inode)| inode_of(at) != Some(inode))
            .map(|(&at, _)| at)
            .collect();
        gone.into_iter()
            .for_each(|descriptor| self.link(descriptor, None, place));
    }
}
