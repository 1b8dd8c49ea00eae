//! Sites that end by jumping to the allocator, as `return malloc(n)` does, and so leave no frame.
//!
//! The jump is hooked as if it were a function's entry, which is how the stack looks there.

use std::cell::Cell;

use iced_x86::{Code, Instruction};

use super::sites::Site;
use crate::hooks::call::{Call, Flow, Hook, Library, is_nested, skip};
use crate::modules::{Module, bytes_at};
use crate::recorder::Place;
use crate::runtime::guarded;
use crate::{settings, x86};

static JUMP: Hook = Hook::new("a tail call", |_| Flow::Pass, skip).screened(note);

thread_local! {
    /// The last such jump of this thread's, and where its function returns to.
    static LAST: Cell<(usize, usize, usize)> = const { Cell::new((0, 0, 0)) };
}

fn note(call: &Call) -> bool {
    if !is_nested() {
        LAST.set((call.function(), call.return_address(), call.place().sp));
    }
    false
}

/// The jump by which the allocator was reached, if its caller seems to stand at `place`.
#[inline]
pub fn leads_to(place: Place) -> Option<Place> {
    let (jump, return_address, sp) = LAST.get();
    (return_address == place.ip && sp == place.sp).then(|| Place {
        ip: jump,
        sp: sp - 8,
        bp: place.bp,
        is_exact: true,
    })
}

pub fn take_if_returning_to(address: usize) -> Option<usize> {
    (LAST.get().1 == address).then(|| LAST.take().0)
}

pub fn forget() {
    LAST.take();
}

fn is_through_table(instruction: &Instruction) -> bool {
    instruction.code() == Code::Jmp_rm64 && instruction.is_ip_rel_memory_operand()
}

/// Any other jump may be within a function, with flags and the red zone in use.
fn leaves_module(jump: &Instruction, site: &Site) -> bool {
    let target = jump.near_branch_target() as usize;
    let reaches_linkage_stub = || {
        let stub = guarded::read_value::<[u8; 16]>(target).unwrap_or_default();
        x86::instructions(&stub, target)
            .find(|first| first.code() != Code::Endbr64)
            .is_some_and(|first| is_through_table(&first))
    };
    is_through_table(jump)
        || jump.code() == Code::Jmp_rel32_64
            && !site.function.contains(&target)
            && reaches_linkage_stub()
}

pub fn hook(module: &Module, sites: &[Site], is_running: bool) {
    // Where all code is a site, the frame that is left is one too.
    let has_scope = !settings::options().files_scope.is_all();
    let mut jumps = Vec::new();
    for site in sites.iter().filter(|site| site.spec.is_some() || has_scope) {
        // SAFETY: it is code of a loaded module.
        let instructions = x86::instructions(unsafe { bytes_at(&site.code) }, site.code.start);
        let found = instructions.filter(|instruction| leaves_module(instruction, site));
        jumps.extend(found.map(|jump| (jump.ip() as usize..jump.next_ip() as usize, &JUMP)));
    }
    jumps.sort_by_key(|(jump, _)| jump.start);
    jumps.dedup_by_key(|(jump, _)| jump.start);
    let library = Box::leak(Box::new(Library::new(module.clone(), Vec::new(), false)));
    if !crate::hooks::divert_all(jumps, library, is_running).is_empty() {
        crate::recorder::diagnose(
            "hook_failed",
            format!(
                "allocations by tail call in {:?} are not seen",
                module.path()
            ),
        );
    }
}
