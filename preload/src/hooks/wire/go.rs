//! Go code in a process that has libc. Each site of its network calls jumps here.

use std::sync::atomic::{AtomicBool, Ordering};

use memwatch_core::go::{self, Call, Callers, Hook, Memory, Registers, Sessions};
use memwatch_core::ring::record::StackKey;
use memwatch_core::symbols::Binary;

use super::descriptors::{At, SOCKETS, is_followed, is_stream};
use crate::code::{CODE, Code};
use crate::hooks::call::is_nested;
use crate::modules::Module;
use crate::recorder::{self, Caller, Recorder};
use crate::runtime::lock::ForkResetLock;
use crate::runtime::{guarded, shelter};
use crate::settings;

/// What is known of one Go module.
#[derive(Default)]
struct Known {
    callers: Option<Callers>,
    sessions: Sessions,
}

/// Never freed, since a thread may be on its way to it.
pub struct Installed {
    site: go::Site,
    known: &'static ForkResetLock<Known>,
}

static HAS_CONNECTED: AtomicBool = AtomicBool::new(false);

/// For a module that no thread runs yet.
pub fn take_in(module: &Module, binary: &Binary) {
    if let Err(why) = install(module, binary) {
        report_unseen(&why);
    } else if go::has_sqlite_in_go(binary) {
        report_unseen("it has a SQLite that is translated into Go");
    }
}

pub fn report_unseen(why: &str) {
    let message = format!("SQL of a Go program is not logged: {why}");
    recorder::diagnose("sql_runtime_unseen", message);
}

fn install(module: &Module, binary: &Binary) -> Result<(), String> {
    let sites = go::sites(binary)?;
    if !sites.is_empty() && !module.mentions(c"pthread_create") {
        return Err("it is built without cgo, so only memwatch-run can follow it".into());
    }
    let known: &ForkResetLock<Known> = Box::leak(Box::new(ForkResetLock::new()));
    let callers = |table: &_| Callers::new(Clone::clone(table), module.bias as u64);
    known.with(|known| known.callers = binary.go_table().map(callers));
    let rest = |site: &go::Site| module.in_memory(&(site.address..site.function_end));
    let mut code = CODE.lock();
    let writable = Code::open_functions(sites.iter().map(rest));
    // Connecting comes last, so that a failure leaves no socket half followed.
    let (connects, others): (Vec<_>, Vec<_>) = sites
        .into_iter()
        .partition(|site| site.hook == Hook::Connect);
    let diverted = (others.into_iter().rev().chain(connects)).try_for_each(|site| {
        let installed = Box::leak(Box::new(Installed { site, known }));
        writable.as_ref()?;
        code.divert_go(rest(&site), &raw const *installed as usize)
    });
    diverted.ok_or_else(|| "its code cannot be changed".into())
}

struct OwnMemory;

impl Memory for OwnMemory {
    fn read(&self, address: u64, into: &mut [u8]) -> Option<()> {
        guarded::read(address as usize, into).ok()
    }
}

struct Goroutine<'a> {
    call: &'a Call<'a, OwnMemory>,
    callers: Option<&'a mut Callers>,
    addresses: Option<Vec<u64>>,
}

impl Caller for Goroutine<'_> {
    fn stack(&mut self, recorder: &mut Recorder) -> StackKey {
        let depth = settings::options().stack_depth;
        let walk = || Some(self.callers.as_mut()?.stack(self.call, depth));
        let addresses = self.addresses.take().or_else(walk).unwrap_or_default();
        recorder.stack_of(self.addresses.insert(addresses), std::iter::empty())
    }
}

/// Runs on the thread's system stack.
pub extern "C" fn reached(installed: &Installed, registers: &Registers) {
    let hook = installed.site.hook;
    let matters = match hook {
        Hook::Connect => true,
        Hook::TlsRead => super::tls::has_sessions(),
        _ => HAS_CONNECTED.load(Ordering::Relaxed),
    };
    if matters && !is_nested() {
        shelter::run(|| observe(installed, *registers));
    }
}

fn observe(installed: &Installed, registers: Registers) {
    let call = &Call {
        site: &installed.site,
        registers,
        memory: &OwnMemory,
    };
    let descriptor = call.descriptor();
    if call.site.hook == Hook::Connect {
        HAS_CONNECTED.store(true, Ordering::Relaxed);
    }
    let matters = match call.site.hook {
        Hook::Connect => is_stream,
        _ => is_followed,
    };
    if descriptor.is_none_or(matters) {
        installed.known.with(|Known { callers, sessions }| {
            let host = &mut At(Goroutine {
                call,
                callers: callers.as_mut(),
                addresses: None,
            });
            SOCKETS.with(|sockets| call.observe(descriptor, sockets, sessions, host));
        });
    }
}
