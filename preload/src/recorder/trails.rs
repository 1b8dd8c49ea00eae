//! Recognises a stack that was unwound before, by the few words of it that decided the result.

use memwatch_core::ring::record::StackKey;

use super::Place;

const MOST_WORDS: usize = 31;

/// Where an unwinding started, and each return address and frame pointer that it read. All zeros matches nothing.
#[repr(C)]
pub struct Trail {
    pub start: [usize; 3],
    pub key: StackKey,
    /// Each an address and its value, in the order they were read. Address zero ends them.
    pub words: [[u64; 2]; MOST_WORDS + 1],
}

#[repr(C)]
pub struct Trails([Trail; Trails::COUNT]);

/// A register that holds anything else is no frame pointer, and may differ from one call to the next.
#[inline]
fn may_be_frame(value: usize, sp: usize) -> bool {
    value.wrapping_sub(sp) < Trails::LARGEST_STACK
}

#[inline]
fn start(place: Place) -> [usize; 3] {
    let bp = if may_be_frame(place.bp, place.sp) {
        place.bp
    } else {
        0
    };
    [place.ip << 1 | usize::from(place.is_exact), place.sp, bp]
}

#[inline]
fn index(place: Place) -> usize {
    (place.ip ^ place.sp << 7).wrapping_mul(Trails::HASH) >> (usize::BITS - Trails::COUNT.ilog2())
}

impl Trails {
    pub const COUNT: usize = 256;
    pub const HASH: usize = 0x9e37_79b9_7f4a_7c15;
    /// No frame pointer is further than this above the stack pointer.
    pub const LARGEST_STACK: usize = 1 << 30;

    pub fn new() -> Box<Self> {
        let layout = std::alloc::Layout::new::<Self>();
        // SAFETY: all zeros is a valid value, which is too large to build on the stack.
        unsafe {
            let trails = std::alloc::alloc_zeroed(layout).cast::<Self>();
            assert!(!trails.is_null(), "there is no memory for stacks");
            Box::from_raw(trails)
        }
    }

    pub fn forget(&mut self) {
        let used = self.0.iter_mut().filter(|trail| trail.start[1] != 0);
        used.for_each(|trail| trail.start = [0; 3]);
    }

    /// `read` gets only addresses that unwinding would read too.
    #[inline]
    pub fn recognise(
        &self,
        place: Place,
        read: impl Fn(u64) -> Result<u64, ()>,
    ) -> Option<StackKey> {
        let trail = &self.0[index(place)];
        let mut words = trail.words.iter().take_while(|[address, _]| *address != 0);
        let is_same = trail.start == start(place)
            && words.all(|&[address, value]| read(address) == Ok(value));
        is_same.then_some(trail.key)
    }

    /// `reads` are all that the unwinding made, and `is_return` picks the values that it took for addresses.
    pub fn remember(
        &mut self,
        place: Place,
        key: StackKey,
        reads: &[[u64; 2]],
        is_return: impl Fn(u64) -> bool,
    ) {
        // The last word read may have ended the stack, whatever it holds.
        let (last, earlier) = reads.split_last().unzip();
        let matters =
            |&&[_, value]: &&[u64; 2]| is_return(value) || may_be_frame(value as usize, place.sp);
        let words = earlier
            .unwrap_or_default()
            .iter()
            .filter(matters)
            .chain(last);
        if words.clone().count() <= MOST_WORDS {
            let trail = &mut self.0[index(place)];
            (trail.start, trail.key) = (start(place), key);
            trail
                .words
                .iter_mut()
                .zip(words.chain([&[0; 2]]))
                .for_each(|(kept, word)| *kept = *word);
        }
    }
}
