//! Hooks on the program's allocator, whichever that is. They are installed only for a heap watch.
//!
//! A call from a watched site gets a block from the arena. Every other call goes on untouched.

mod calls;
pub mod sites;
mod tails;

use std::cell::LazyCell;
use std::sync::atomic::{AtomicU8, Ordering};

use calls::{allocate, posix_memalign, reallocate, release, usable_size};

use super::call::{Call, Family, Hook, is_nested, skip};
use crate::lifecycle::activation;
use crate::modules::Module;
use crate::runtime::process;
use crate::watch::heap::may_be_block;
use crate::watch::specs::File;
use crate::{recorder, state};

/// Stands for an argument that a function does not have.
const NONE: usize = usize::MAX;
/// Stands for the alignment of `pvalloc`, which also rounds the size up.
const PAGE_ALIGNED: usize = usize::MAX - 1;

const UNHOOKED: u8 = 0;
const HOOKED: u8 = 1;
const FAILED: u8 = 2;

static STATUS: AtomicU8 = AtomicU8::new(UNHOOKED);

#[inline]
fn may_be_watched_site(call: &Call) -> bool {
    !is_nested()
        && (!sites::is_known_plain(call.return_address())
            || tails::leads_to(call.place()).is_some())
}

#[inline]
fn takes_block(call: &Call) -> bool {
    may_be_block(call.arg(0))
}

fn resizes_watched(call: &Call) -> bool {
    takes_block(call) || may_be_watched_site(call)
}

/// The numbers are the arguments that hold the size, a count by which to multiply it, and the alignment.
const fn allocating<const SIZE: usize, const COUNT: usize, const ALIGNMENT: usize>(
    symbol: &'static str,
) -> Hook {
    Hook::new(symbol, allocate::<SIZE, COUNT, ALIGNMENT>, skip).screened(may_be_watched_site)
}

const fn releasing(symbol: &'static str) -> Hook {
    Hook::new(symbol, release, skip).screened(takes_block)
}

/// An allocator's own `operator new` and `delete` do not call `malloc` and `free`, as the C++ library's do.
#[rustfmt::skip]
static ALLOCATOR: Family = Family {
    name: "allocator",
    marker: "malloc",
    helpers: calls::HELPERS,
    needs: 0,
    hooks: &[
        releasing("free"), releasing("free_sized"), releasing("free_aligned_sized"), releasing("cfree"),
        releasing("dallocx"), releasing("sdallocx"),
        releasing("_ZdlPv"), releasing("_ZdlPvm"), releasing("_ZdlPvRKSt9nothrow_t"),
        releasing("_ZdlPvSt11align_val_t"), releasing("_ZdlPvmSt11align_val_t"), releasing("_ZdlPvSt11align_val_tRKSt9nothrow_t"),
        releasing("_ZdaPv"), releasing("_ZdaPvm"), releasing("_ZdaPvRKSt9nothrow_t"),
        releasing("_ZdaPvSt11align_val_t"), releasing("_ZdaPvmSt11align_val_t"), releasing("_ZdaPvSt11align_val_tRKSt9nothrow_t"),
        Hook::new("malloc_usable_size", usable_size, skip).screened(takes_block),
        Hook::new("sallocx", usable_size, skip).screened(takes_block),
        Hook::new("xallocx", usable_size, skip).screened(takes_block),
        Hook::new("realloc", reallocate::<1, NONE>, skip).screened(resizes_watched),
        Hook::new("rallocx", reallocate::<1, NONE>, skip).screened(takes_block),
        Hook::new("reallocarray", reallocate::<2, 1>, skip).screened(resizes_watched),
        Hook::new("posix_memalign", posix_memalign, skip).screened(may_be_watched_site),
        allocating::<0, NONE, NONE>("malloc"), allocating::<1, 0, NONE>("calloc"),
        allocating::<1, NONE, 0>("aligned_alloc"), allocating::<1, NONE, 0>("memalign"),
        allocating::<0, NONE, NONE>("valloc"), allocating::<0, NONE, PAGE_ALIGNED>("pvalloc"),
        allocating::<0, NONE, NONE>("_Znwm"), allocating::<0, NONE, NONE>("_ZnwmRKSt9nothrow_t"),
        allocating::<0, NONE, 1>("_ZnwmSt11align_val_t"), allocating::<0, NONE, 1>("_ZnwmSt11align_val_tRKSt9nothrow_t"),
        allocating::<0, NONE, NONE>("_Znam"), allocating::<0, NONE, NONE>("_ZnamRKSt9nothrow_t"),
        allocating::<0, NONE, 1>("_ZnamSt11align_val_t"), allocating::<0, NONE, 1>("_ZnamSt11align_val_tRKSt9nothrow_t"),
    ],
};

/// Finds the module's watched sites, and hooks the allocators once there is one. Uses libc.
pub fn take_in(module: &Module, file: &File) {
    let found = sites::find(module, file);
    let status = STATUS.load(Ordering::Relaxed);
    if status == UNHOOKED && !found.is_empty() {
        let modules = state::lock().recorder.modules().to_vec();
        let is_ready =
            activation::activate(&mut state::lock()) && modules.iter().all(hook_allocator);
        STATUS.store(if is_ready { HOOKED } else { FAILED }, Ordering::Relaxed);
    } else if status == HOOKED {
        hook_allocator(module);
    }
    if found.is_empty() {
        return;
    }
    if STATUS.load(Ordering::Relaxed) == FAILED {
        return recorder::diagnose(
            "watch_refused",
            "heap blocks are not watched: the allocator cannot be hooked",
        );
    }
    tails::hook(module, &found);
    state::lock().heap_sites.add(found);
}

/// Returns false if a block could reach this module's allocator unseen.
fn hook_allocator(module: &Module) -> bool {
    let is_candidate = !module.is_own() && !module.is_vdso() && !module.is_loader();
    let file: File = LazyCell::new(Box::new(|| module.open()));
    !is_candidate
        || !state::lock().heap_sites.is_first_look_at(module)
        || super::install(
            &ALLOCATOR,
            module,
            &file,
            !process::program_has_one_thread(),
        ) != Some(false)
}
