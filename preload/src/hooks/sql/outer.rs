//! The program's own call, while a library serves it by calling its other hooked functions.

use crate::hooks::call::Call;
use crate::recorder::Place;
use crate::runtime::guarded;

/// Whether the call has yet to return. A `longjmp` skips our `after`, so only the stack can tell.
#[inline]
fn is_under_way(place: Place) -> bool {
    guarded::read_value(place.sp - size_of::<usize>()) == Ok(place.ip)
}

/// Whether `call` is made on behalf of the one at `outer`, on the same stack.
#[inline]
pub fn is_within(call: &Call, outer: Place) -> bool {
    call.place().sp < outer.sp && is_under_way(outer)
}
