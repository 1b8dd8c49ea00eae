//! Starts the library, before the constructors of any other module.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{activation, exit, fork, loading};
use crate::runtime::{local, own_thread, process, shelter, sys};
use crate::settings::{self, Settings};
use crate::{modules, state, steer};

static HAS_BEGUN: AtomicBool = AtomicBool::new(false);

#[cfg(not(test))]
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = catch_up;

/// Each module's start-up code calls this profiling hook if it exists. That tells us of a `dlopen`
/// before the library's constructors run, and without changing who the loader thinks has called it.
#[cfg(not(test))]
#[unsafe(no_mangle)]
extern "C" fn __gmon_start__() {
    catch_up();
}

/// Starts if need be, and takes in the modules that are new.
pub extern "C" fn catch_up() {
    if !settings::libc_is_ready() || !state::can_lock() || local::get().is_own_thread.get() {
        return;
    }
    let is_first = !HAS_BEGUN.swap(true, Ordering::AcqRel);
    if is_first {
        process::start();
        state::claim_for_this_process();
    }
    if is_first || settings::get().is_some() {
        shelter::run_on_own_stack(|| {
            shelter::with_libc(|| {
                if is_first {
                    start()
                } else {
                    loading::refresh()
                }
            })
        });
    }
}

fn start() {
    // SAFETY: it only reads what the kernel passed.
    if unsafe { libc::getauxval(libc::AT_SECURE) } != 0 {
        return;
    }
    // A panic is counted and reported in the log. The program's stderr is not ours.
    std::panic::set_hook(Box::new(shelter::note_panic));
    let modules = modules::loaded();
    let mut own = modules
        .iter()
        .find(|module| module.is_own())
        .cloned()
        .expect("this library is loaded");
    own.examine();
    if let Err(message) = Settings::load(own.path) {
        return sys::complain(&message);
    }
    own_thread::prepare(
        modules
            .iter()
            .filter_map(|module| module.tls_image())
            .collect(),
    );
    if let Some(libc) = modules.iter().find(|module| module.is_libc()) {
        activation::follow_exec(libc);
    }
    steer::summons::listen();
    fork::register();
    exit::register();
    loading::refresh();
    state::lock().recorder.open();
}
