//! Which of a process's descriptors and TLS sessions lead to followed sockets.

use rustc_hash::FxHashMap;

use super::socket::{Host, Inode, Socket};
use super::{Decoder, Peer};

/// The random bytes of a ClientHello, which a TLS library and its socket both see.
pub type Session = [u8; 32];

#[derive(Clone, Default)]
pub struct Sockets {
    by_descriptor: FxHashMap<i32, Inode>,
    by_inode: FxHashMap<Inode, Socket>,
    sessions: FxHashMap<Session, Inode>,
}

impl Sockets {
    #[inline]
    pub fn inode(&self, descriptor: i32) -> Option<Inode> {
        self.by_descriptor.get(&descriptor).copied()
    }

    #[inline]
    pub fn inode_of_session(&self, session: &Session) -> Option<Inode> {
        self.sessions.get(session).copied()
    }

    pub fn all(&self) -> impl Iterator<Item = &Socket> {
        self.by_inode.values()
    }

    /// Those whose own bytes still matter: no TLS library gives their plain text.
    pub fn raw_descriptors(&self) -> impl Iterator<Item = i32> {
        let raw = self.all().filter(|socket| socket.needs_raw_bytes());
        raw.flat_map(|socket| socket.descriptors.iter().copied())
    }

    pub fn has_sessions(&self) -> bool {
        !self.sessions.is_empty()
    }

    /// Starts on a socket that is being connected, unless that has been done.
    pub fn follow(&mut self, descriptor: i32, peer: Peer, host: &mut impl Host) {
        let inode = host.inode_of(descriptor);
        if self.inode(descriptor) != inode {
            if let Some(inode) = inode {
                let new = || Socket::new(inode, Decoder::new(peer, host.is_detailed()), host);
                self.by_inode.entry(inode).or_insert_with(new);
            }
            self.link(descriptor, inode, host);
        }
    }

    /// From now on the descriptor leads to this socket, or to nothing that is followed.
    pub fn link(&mut self, descriptor: i32, inode: Option<Inode>, host: &mut impl Host) {
        let socket = inode.and_then(|inode| Some((inode, self.by_inode.get_mut(&inode)?)));
        if !host.note_followed(descriptor, socket.is_some()) {
            return;
        }
        let before = match socket {
            Some((inode, socket)) => {
                socket.descriptors.push(descriptor);
                self.by_descriptor.insert(descriptor, inode)
            }
            None => self.by_descriptor.remove(&descriptor),
        };
        self.work_on(before, host, |socket, host| socket.lose(descriptor, host));
    }

    /// Runs `work` on a socket, and lets go of it once nothing more can come of it.
    #[inline]
    pub fn work_on<H: Host>(
        &mut self,
        inode: Option<Inode>,
        host: &mut H,
        work: impl FnOnce(&mut Socket, &mut H),
    ) {
        let Some((inode, socket)) = inode.and_then(|at| Some((at, self.by_inode.get_mut(&at)?)))
        else {
            return;
        };
        let had_session = socket.decoder.client_random().is_some();
        work(socket, host);
        let (session, is_spent) = (socket.decoder.client_random().copied(), socket.is_spent());
        if is_spent && let Some(socket) = self.by_inode.remove(&inode) {
            for descriptor in socket.descriptors {
                self.link(descriptor, None, host);
            }
        }
        match session {
            Some(session) if is_spent => drop(self.sessions.remove(&session)),
            Some(session) if !had_session => drop(self.sessions.insert(session, inode)),
            _ => return,
        }
        host.note_sessions(self.sessions.len());
    }

    /// Lets go of the descriptors that were closed out of our sight.
    pub fn sweep(&mut self, host: &mut impl Host) {
        let all = self.by_descriptor.iter();
        let gone: Vec<_> = all
            .filter(|&(&at, &inode)| host.inode_of(at) != Some(inode))
            .map(|(&at, _)| at)
            .collect();
        for descriptor in gone {
            self.link(descriptor, None, host);
        }
    }
}
