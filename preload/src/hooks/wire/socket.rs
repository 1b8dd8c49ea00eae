//! One followed socket, and the way from its decoder to the log.

use memwatch_core::sql::wire::{Decoder, Direction, Output};
use memwatch_core::sql::{Action, ConnectionKey, CursorKey};

use crate::hooks::sql;
use crate::recorder::{self, Place};
use crate::runtime::{process, sys};

pub type Inode = u64;

/// `None` unless it is a socket.
pub fn inode_of(descriptor: i32) -> Option<Inode> {
    // SAFETY: zeros are a valid `stat`, which the kernel fills.
    let status = unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        sys::call(
            libc::SYS_fstat,
            &[descriptor as usize, &raw mut status as usize],
        )
        .ok()?;
        status
    };
    (status.st_mode & libc::S_IFMT == libc::S_IFSOCK).then_some(status.st_ino)
}

/// Where the bytes were seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layer {
    Socket,
    InsideTls,
}

pub struct Socket {
    inode: Inode,
    pub descriptors: Vec<i32>,
    decoder: Decoder,
    key: ConnectionKey,
    /// The process whose log has heard of it.
    known_in: u32,
    /// By layer: bytes that the decoder has had and the program has yet to get rid of. They are fed before
    /// they are sent, since another thread may read the answer before the sender has returned.
    ahead: [usize; 2],
    is_closed: bool,
}

struct Reporter<'a> {
    key: ConnectionKey,
    place: Place,
    inode: Inode,
    descriptors: &'a [i32],
    /// The descriptor was closed out of our sight, and the bytes are another file's.
    is_stale: bool,
}

impl Output for Reporter<'_> {
    fn next_cursor(&mut self) -> CursorKey {
        sql::next_cursor()
    }

    fn report(&mut self, action: Action) {
        if !self.is_stale {
            sql::report(self.place, self.key, action);
        }
    }

    fn diagnose(&mut self, code: &'static str, message: &str) {
        self.is_stale = code == "sql_connection_unreadable"
            && (self.descriptors.iter()).all(|&at| inode_of(at) != Some(self.inode));
        if !self.is_stale {
            recorder::diagnose(code, message);
        }
    }
}

impl Socket {
    pub fn new(inode: Inode, decoder: Decoder) -> Self {
        Self {
            inode,
            descriptors: Vec::new(),
            decoder,
            key: sql::next_connection(),
            known_in: process::id(),
            ahead: [0; 2],
            is_closed: false,
        }
    }

    #[inline]
    pub fn decode(&mut self, place: Place, work: impl FnOnce(&mut Decoder, &mut dyn Output)) {
        let (key, inode, descriptors) = (self.key, self.inode, &self.descriptors[..]);
        let reporter = &mut Reporter {
            key,
            place,
            inode,
            descriptors,
            is_stale: false,
        };
        if std::mem::replace(&mut self.known_in, process::id()) != process::id() {
            self.decoder.reintroduce(reporter);
        }
        work(&mut self.decoder, reporter);
        if std::mem::take(&mut reporter.is_stale) {
            self.decoder.close(reporter);
        }
    }

    #[inline]
    pub fn feed(&mut self, layer: Layer, direction: Direction, bytes: &[u8], place: Place) {
        self.decode(place, |decoder, out| match layer {
            Layer::Socket => decoder.feed(direction, bytes, out),
            Layer::InsideTls => decoder.feed_decrypted(direction, bytes, out),
        });
    }

    /// The program is about to send these. It repeats what it could not send the last time.
    pub fn offer<'a>(&mut self, layer: Layer, parts: impl Iterator<Item = &'a [u8]>, place: Place) {
        let mut known = self.ahead[layer as usize];
        for part in parts {
            let (old, new) = part.split_at(known.min(part.len()));
            known -= old.len();
            self.ahead[layer as usize] += new.len();
            self.feed(layer, Direction::Sent, new, place);
        }
    }

    pub fn note_sent(&mut self, layer: Layer, count: usize) {
        let ahead = &mut self.ahead[layer as usize];
        *ahead = ahead.saturating_sub(count);
    }

    /// A forked child that only closes what it has inherited ends no session.
    pub fn lose(&mut self, descriptor: i32, place: Place) {
        if let Some(at) = self
            .descriptors
            .iter()
            .position(|&other| other == descriptor)
        {
            self.descriptors.swap_remove(at);
        }
        self.is_closed = self.descriptors.is_empty();
        if self.is_closed && self.known_in == process::id() {
            self.decode(place, |decoder, out| decoder.close(out));
        }
    }

    pub fn is_spent(&self) -> bool {
        self.is_closed || self.decoder.is_spent()
    }

    pub fn client_random(&self) -> Option<[u8; 32]> {
        self.decoder.client_random().copied()
    }
}
