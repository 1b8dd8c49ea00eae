//! A traced process's sockets, and the way from a stopped thread to their decoders.

use std::ffi::CString;
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use super::mailbox::Mailbox;
use super::memory::View;
use super::openssl;
use super::process::{Image, Process};
use super::program::Need;
use super::recorder::Recorder;
use super::thread::{Registers, Thread};
use crate::config::SqlTracking;
use crate::go::{Callers, Sessions};
use crate::ring::record::{NO_STACK, StackKey};
use crate::sql::wire::{Host, Inode, Sockets};
use crate::sql::{Action, ConnectionKey, CursorKey};

/// Of a longer send, the rest is read when the kernel or the TLS library has taken it.
pub const MOST_OFFERED: u64 = 16 << 20;

pub struct Traffic {
    pub sockets: Sockets,
    pub sessions: Sessions,
    pub openssl: openssl::Calls,
    pub mailbox: Option<Mailbox>,
    pub callers: Option<Callers>,
    pub keys: Keys,
}

/// The last of each.
#[derive(Clone, Copy, Default)]
pub struct Keys {
    connection: ConnectionKey,
    cursor: CursorKey,
}

impl Traffic {
    pub fn new(image: &Image) -> Self {
        let table = image.program.binary.go_table();
        Self {
            sockets: Sockets::default(),
            sessions: Sessions::default(),
            openssl: openssl::Calls::default(),
            mailbox: None,
            callers: table.map(|table| Callers::new(table.clone(), image.bias)),
            keys: Keys::default(),
        }
    }

    pub fn for_child(&self, image: &Image) -> Self {
        Self {
            sockets: self.sockets.clone(),
            keys: self.keys,
            ..Self::new(image)
        }
    }

    pub fn follows(&self, descriptor: u64) -> bool {
        self.sockets.inode(descriptor as i32).is_some()
    }

    pub fn needs(&self) -> Vec<Need> {
        let sockets = &self.sockets;
        let needs = [
            (Need::Always, true),
            (Need::AnySocket, sockets.all().next().is_some()),
            (Need::RawBytes, sockets.raw_descriptors().next().is_some()),
            (Need::AnySession, sockets.has_sessions()),
        ];
        let needs = needs.into_iter().filter(|&(_, is_needed)| is_needed);
        needs.map(|(need, _)| need).collect()
    }
}

/// A thread in the midst of a call on a socket, or as its letter shows it.
pub struct Stopped<'a> {
    thread: Thread,
    recorder: &'a mut Recorder,
    keys: &'a mut Keys,
    /// Gives the stack, if anything is reported.
    unwind: &'a mut dyn FnMut(&mut Recorder) -> StackKey,
    stack: StackKey,
}

fn path_of(thread: Thread, descriptor: i32) -> String {
    format!("/proc/{}/fd/{descriptor}", thread.0)
}

impl<'a> Stopped<'a> {
    pub fn new(
        thread: Thread,
        recorder: &'a mut Recorder,
        keys: &'a mut Keys,
        unwind: &'a mut dyn FnMut(&mut Recorder) -> StackKey,
    ) -> Self {
        Self {
            thread,
            recorder,
            keys,
            unwind,
            stack: NO_STACK,
        }
    }

    /// The kernel names a socket's protocol to anyone who can see its descriptor.
    pub fn is_stream(&self, descriptor: i32) -> bool {
        let path = CString::new(path_of(self.thread, descriptor)).unwrap_or_default();
        let mut name = [0u8; 32];
        // SAFETY: both are C strings, and the kernel fills at most the buffer.
        unsafe {
            let (attribute, into) = (c"system.sockprotoname", name.as_mut_ptr().cast());
            libc::getxattr(path.as_ptr(), attribute.as_ptr(), into, name.len());
        }
        !name.starts_with(b"UDP")
    }
}

impl Host for Stopped<'_> {
    fn pid(&self) -> u32 {
        self.recorder.process.0 as u32
    }

    fn inode_of(&self, descriptor: i32) -> Option<Inode> {
        const MADE_UP: Inode = 1 << 63;
        match std::fs::metadata(path_of(self.thread, descriptor)) {
            Ok(file) => file.file_type().is_socket().then(|| file.ino()),
            // It hides its descriptors, as after a change of user.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                Some(MADE_UP | descriptor as Inode)
            }
            Err(_) => None,
        }
    }

    /// A letter may be read when its descriptor, or its whole process, is gone.
    fn may_miss_closes(&self) -> bool {
        false
    }

    fn is_detailed(&self) -> bool {
        self.recorder.setting.options.sql_tracking == SqlTracking::Detailed
    }

    fn next_connection(&mut self) -> ConnectionKey {
        self.keys.connection += 1;
        self.keys.connection
    }

    fn next_cursor(&mut self) -> CursorKey {
        self.keys.cursor += 1;
        self.keys.cursor
    }

    fn report(&mut self, connection: ConnectionKey, action: Action) {
        if self.stack == NO_STACK {
            self.stack = (self.unwind)(self.recorder);
        }
        (self.recorder).emit_sql(self.thread, self.stack, connection, action);
    }

    fn diagnose(&mut self, code: &'static str, message: &str) {
        self.recorder.diagnose(code, message);
    }
}

impl Process {
    /// Runs `work` for a thread that is in a system call or in OpenSSL.
    pub fn with_sockets(
        &mut self,
        thread: Thread,
        registers: &Registers,
        work: impl FnOnce(&mut Sockets, &mut Stopped, &View),
    ) {
        let Image {
            program,
            bias,
            space: Some(space),
        } = &self.image
        else {
            return;
        };
        // libc's frames and a driver's come before the user's.
        const LEAST_DEPTH: usize = 16;
        let depth = self.recorder.setting.options.stack_depth.max(LEAST_DEPTH);
        let memory = &space.view();
        let unwind = &mut |recorder: &mut Recorder| {
            recorder.stack(
                true,
                program.unwinder().stack(registers, *bias, memory, depth),
            )
        };
        let host = &mut Stopped::new(thread, &mut self.recorder, &mut self.traffic.keys, unwind);
        work(&mut self.traffic.sockets, host, memory);
        if self.traffic.sockets.all().next().is_none() {
            // Their returns will not be seen.
            self.traffic.openssl.clear();
        }
        self.arm();
    }
}
