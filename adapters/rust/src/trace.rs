//! What a call reads, writes, allocates and maps.

use std::io;
use std::ops::Range;

use crate::api;

/// Says what to trace.
#[derive(Debug, Clone, Default)]
pub struct Trace {
    memory: Vec<[usize; 2]>,
    all_threads: bool,
}

/// Ranges are addresses, in order and joined where they touch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Findings {
    pub reads: Vec<Range<usize>>,
    pub writes: Vec<Range<usize>>,
    pub allocations: Vec<Block>,
    pub mappings: Vec<Block>,
    /// False if something may be missing.
    pub is_exact: bool,
}

/// An allocation that is older than the trace has an unknown size, and so an empty range.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Block {
    pub range: Range<usize>,
    pub was_made: bool,
    pub was_freed: bool,
}

/// Frees the trace, also when the call panics.
struct Running(&'static api::Library, *mut api::Trace);

impl Drop for Running {
    fn drop(&mut self) {
        // SAFETY: the library gave this trace, and nothing points into it.
        unsafe { (self.0.trace_free)(self.1) };
    }
}

fn checked(status: i32) -> io::Result<()> {
    match status {
        0 => Ok(()),
        _ => Err(io::Error::from_raw_os_error(-status)),
    }
}

impl Trace {
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the bytes of a value or a slice. It is not borrowed, so the call can write it.
    pub fn memory<T: ?Sized>(self, value: &T) -> Self {
        let start = std::ptr::from_ref(value).cast::<u8>().expose_provenance();
        self.addresses(start..start + size_of_val(value))
    }

    pub fn addresses(mut self, range: Range<usize>) -> Self {
        self.memory.push([range.start, range.len()]);
        self
    }

    /// Counts the blocks of every thread, and not only of the caller and the threads that it starts.
    pub fn all_threads(mut self) -> Self {
        self.all_threads = true;
        self
    }

    /// Makes the call in any case. The error is `Unsupported` where the program does not run under memwatch.
    pub fn run<R>(&self, call: impl FnOnce() -> R) -> (R, io::Result<Findings>) {
        let running = api::library()
            .ok_or(io::ErrorKind::Unsupported.into())
            .and_then(|library| {
                let mut trace = std::ptr::null_mut();
                // SAFETY: the list has that many ranges. The library checks them, and changes no byte.
                checked(unsafe {
                    (library.trace_begin)(
                        self.memory.as_ptr(),
                        self.memory.len(),
                        self.all_threads.into(),
                        &mut trace,
                    )
                })?;
                Ok(Running(library, trace))
            });
        let result = call();
        (result, running.and_then(Running::end))
    }
}

impl Running {
    fn end(self) -> io::Result<Findings> {
        fn listed<T, U>(list: &api::List<T>, convert: impl Fn(&T) -> U) -> Vec<U> {
            // SAFETY: the list has that many items until the trace is freed.
            (0..list.count)
                .map(|index| convert(unsafe { &*list.items.add(index) }))
                .collect()
        }
        // SAFETY: the library gave this trace, and has filled it in when the call succeeds.
        let trace = unsafe { checked((self.0.trace_end)(self.1)).map(|()| &*self.1) }?;
        let range = |&[start, len]: &[usize; 2]| start..start + len;
        let block = |block: &api::Block| Block {
            range: block.address..block.address + block.size,
            was_made: block.made != 0,
            was_freed: block.freed != 0,
        };
        Ok(Findings {
            reads: listed(&trace.reads, range),
            writes: listed(&trace.writes, range),
            allocations: listed(&trace.allocations, block),
            mappings: listed(&trace.mappings, block),
            is_exact: trace.exact != 0,
        })
    }
}

impl Findings {
    /// The allocations that the call made and did not free.
    pub fn leaks(&self) -> impl Iterator<Item = &Block> {
        self.allocations
            .iter()
            .filter(|block| block.was_made && !block.was_freed)
    }
}
