//! A traced process's sockets, and the way from a stopped thread to their decoders.

use std::ffi::CString;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use super::mailbox::Mailbox;
use super::memory::View;
use super::openssl;
use super::process::{Image, Process};
use super::program::Need;
use super::recorder::Recorder;
use super::thread::{Registers, Thread};
use crate::config::SqlTracking;
use crate::go::{self, Callers, Hook, Sessions};
use crate::ring::record::{NO_STACK, StackKey};
use crate::sql::wire::{Direction, Host, Inode, Layer, Sockets};
use crate::sql::{Action, ConnectionKey, CursorKey};

pub struct Traffic {
    sockets: Sockets,
    sessions: Sessions,
    pub openssl: openssl::Calls,
    pub mailbox: Option<Mailbox>,
    callers: Option<Callers>,
    keys: Keys,
}

/// The last of each.
#[derive(Clone, Copy, Default)]
struct Keys {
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

    fn subscribe(&mut self) {
        if let Some(mailbox) = &mut self.mailbox {
            mailbox.subscribe(&self.sockets, &self.sessions);
        }
    }

    pub fn expects_mail(&self) -> bool {
        self.mailbox.is_some() && self.sockets.all().next().is_some()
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

impl Stopped<'_> {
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

    /// For a descriptor that is being connected.
    pub fn check_is_visible(&mut self, descriptor: i32) {
        let found = std::fs::metadata(path_of(self.thread, descriptor));
        if found.is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied) {
            let message = "SQL of a traced program is not logged: it hides its descriptors, as after a change of user";
            self.diagnose("sql_runtime_unseen", message);
        }
    }
}

impl Host for Stopped<'_> {
    fn pid(&self) -> u32 {
        self.recorder.process.0 as u32
    }

    fn inode_of(&self, descriptor: i32) -> Option<Inode> {
        let file = std::fs::metadata(path_of(self.thread, descriptor)).ok()?;
        file.file_type().is_socket().then(|| file.ino())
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
    /// `registers` are as they were at the site.
    pub fn observe_go(&mut self, thread: Thread, site: &go::Site, registers: &Registers) {
        self.collect_mail();
        let Some(space) = &self.image.space else {
            return;
        };
        let call = go::Call {
            site,
            registers: go::Registers {
                values: [registers.rax, registers.rbx, registers.rcx, registers.rdi],
                frame_pointer: registers.rbp,
                stack_pointer: registers.rsp,
            },
            memory: &space.view(),
        };
        let (traffic, depth) = (&mut self.traffic, self.recorder.setting.options.stack_depth);
        let host = &mut Stopped {
            thread,
            recorder: &mut self.recorder,
            keys: &mut traffic.keys,
            unwind: &mut |recorder| match &mut traffic.callers {
                Some(callers) => {
                    recorder.stack(false, callers.stack(call.return_addresses(), depth))
                }
                None => NO_STACK,
            },
            stack: NO_STACK,
        };
        let descriptor = call.descriptor();
        if let (Hook::Connect, Some(descriptor)) = (site.hook, descriptor) {
            if !host.is_stream(descriptor) {
                return;
            }
            host.check_is_visible(descriptor);
        }
        call.observe(
            descriptor,
            &mut traffic.sockets,
            &mut traffic.sessions,
            host,
        );
        self.traffic.subscribe();
        self.arm();
    }

    /// Returns whether there was any.
    pub fn collect_mail(&mut self) -> bool {
        let (traffic, depth) = (&mut self.traffic, self.recorder.setting.options.stack_depth);
        let letters = traffic
            .mailbox
            .as_mut()
            .map(Mailbox::collect)
            .unwrap_or_default();
        for letter in &letters {
            let Some(letter) = letter else {
                let message = "a read or a write on a socket is unreadable; a wild write of the program may have hit it";
                self.recorder.diagnose("ring_damaged", message);
                continue;
            };
            let (inode, layer) = match letter.hook {
                Hook::Read | Hook::Write => {
                    (traffic.sockets.inode(letter.key as i32), Layer::Socket)
                }
                _ => (
                    traffic.sessions.socket(letter.key, &traffic.sockets),
                    Layer::InsideTls,
                ),
            };
            let direction = match letter.hook {
                Hook::Read | Hook::TlsRead => Direction::Received,
                _ => Direction::Sent,
            };
            self.recorder.ts_ns = Some(letter.ts_ns);
            let host = &mut Stopped {
                thread: letter.thread,
                recorder: &mut self.recorder,
                keys: &mut traffic.keys,
                unwind: &mut |recorder| match &mut traffic.callers {
                    Some(callers) => recorder.stack(
                        false,
                        callers.stack(letter.return_addresses.iter().copied(), depth),
                    ),
                    None => NO_STACK,
                },
                stack: NO_STACK,
            };
            (traffic.sockets).work_on(inode, host, |socket, host| {
                socket.feed(layer, direction, &letter.bytes, host)
            });
            self.recorder.ts_ns = None;
        }
        if !letters.is_empty() {
            self.traffic.subscribe();
            self.arm();
        }
        !letters.is_empty()
    }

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
        let host = &mut Stopped {
            thread,
            recorder: &mut self.recorder,
            keys: &mut self.traffic.keys,
            unwind: &mut |recorder| {
                let stack = program.unwinder().stack(registers, *bias, memory, depth);
                recorder.stack(true, stack)
            },
            stack: NO_STACK,
        };
        work(&mut self.traffic.sockets, host, memory);
        if self.traffic.sockets.all().next().is_none() {
            // Their returns will not be seen.
            self.traffic.openssl.clear();
        }
        self.arm();
    }
}
