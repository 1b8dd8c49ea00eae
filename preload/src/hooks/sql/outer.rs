//! The program's own call, while a library serves it by calling its other hooked functions.

use std::cell::Cell;

use crate::hooks::call::{Call, Flow};
use crate::recorder::Place;
use crate::runtime::guarded;

#[derive(Clone, Copy)]
struct Outer {
    place: Place,
    is_connecting: bool,
}

thread_local! {
    static OUTER: Cell<Option<Outer>> = const { Cell::new(None) };
}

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

#[inline]
fn current() -> Option<Outer> {
    OUTER.get().filter(|outer| is_under_way(outer.place))
}

/// Where the program stands: at the outer call if there is one, and else at this.
#[inline]
pub fn place(call: &Call) -> Place {
    current().map_or(call.place(), |outer| outer.place)
}

/// Whether this thread is in a hooked library's attempt to connect. The hooks will log that
/// connection, so the wire decoders must leave its socket alone.
pub fn is_connecting() -> bool {
    current().is_some_and(|outer| outer.is_connecting)
}

#[inline]
fn mark(call: &Call, is_connecting: bool) {
    let place = call.place();
    if current().is_none_or(|outer| outer.place.sp == place.sp) {
        OUTER.set(Some(Outer {
            place,
            is_connecting,
        }));
    }
}

/// Makes this call the outer one, unless it serves another. Its `after` must call [`leave`].
#[inline]
pub fn enter(call: &mut Call) -> Flow {
    mark(call, false);
    Flow::Observe
}

/// [`enter`], for a call that may open a connection.
pub fn enter_connecting(call: &mut Call) -> Flow {
    mark(call, true);
    Flow::Observe
}

/// Marks the outer call too, for a library that reconnects in the middle of another request.
/// Returns what to give to [`set_connecting`] afterwards.
pub fn set_connecting(is_connecting: bool) -> bool {
    let outer = current();
    OUTER.set(outer.map(|outer| Outer {
        is_connecting,
        ..outer
    }));
    outer.is_some_and(|outer| outer.is_connecting)
}

/// Returns whether this was the outer call.
#[inline]
pub fn left(call: &Call) -> bool {
    let was_outer = OUTER
        .get()
        .is_some_and(|outer| outer.place.sp == call.place().sp);
    if was_outer {
        OUTER.set(None);
    }
    was_outer
}

pub fn leave(call: &mut Call) {
    left(call);
}
