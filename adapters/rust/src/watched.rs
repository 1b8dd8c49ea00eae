//! A box whose contents are watched.

use std::ffi::{CStr, CString, c_char, c_int};
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;

use crate::api;

/// What is `None` is taken from the process's options.
#[derive(Debug, Clone, Default)]
pub struct Options {
    pub track_threads: Option<bool>,
    /// Log a store as one into a parameter while the value is bound to a statement.
    pub track_sql: Option<bool>,
    pub track_reads: Option<bool>,
    /// Most old and new bytes kept per event.
    pub mutation_depth: Option<u32>,
    /// Another folder for this value's events.
    pub output_dir: Option<PathBuf>,
    /// Log one write in this many.
    pub sample: Option<u64>,
    pub max_events: Option<u64>,
}

/// Pages of its own, so that no neighbour is slowed down.
#[repr(C, align(4096))]
struct Pages<T>(T);

/// Owns a value on the heap, and has each store into its bytes logged until it is dropped.
/// What the value points to, such as a `Vec`'s elements, is not watched.
pub struct Watched<T> {
    watch: Option<Watch>,
    value: Box<Pages<T>>,
}

struct Watch([c_char; 37]);

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some(library) = api::library() {
            // SAFETY: the id is a C string.
            unsafe { (library.unregister)(self.0.as_ptr()) };
        }
    }
}

/// The letter by which numbers, and arrays of them, get typed values in the log.
fn element_type<T>() -> c_int {
    let name = std::any::type_name::<T>().trim_start_matches('[');
    let letters = "i8b u8B i16h u16H i32i u32I i64q u64Q isizeq usizeQ f32f f64d bool?";
    let mut known = letters
        .split(' ')
        .map(|entry| entry.split_at(entry.len() - 1));
    known
        .find(|&(known, _)| name.split(';').next() == Some(known))
        .map_or(0, |(_, letter)| letter.as_bytes()[0].into())
}

fn c_string(bytes: &[u8]) -> CString {
    CString::new(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).unwrap_or_default()
}

impl<T> Watched<T> {
    pub fn new(name: &str, value: T) -> Self {
        Self::with_options(name, value, &Options::default())
    }

    pub fn with_options(name: &str, value: T, options: &Options) -> Self {
        let mut value = Box::new(Pages(value));
        let watch = api::library().and_then(|library| {
            let switch = |value: Option<bool>| value.map_or(-1, c_int::from);
            let folder = options
                .output_dir
                .as_ref()
                .map(|path| c_string(path.as_os_str().as_encoded_bytes()));
            let options = api::Options {
                size: size_of::<api::Options>(),
                track_threads: switch(options.track_threads),
                track_sql: switch(options.track_sql),
                track_locals: -1,
                mutation_depth: options.mutation_depth.unwrap_or(0),
                output_dir: folder
                    .as_ref()
                    .map_or(std::ptr::null(), |folder| folder.as_ptr()),
                sample: options.sample.unwrap_or(0),
                max_events: options.max_events.unwrap_or(0),
                track_reads: switch(options.track_reads),
                element_type: element_type::<T>(),
            };
            let (name, mut out) = (
                c_string(name.as_bytes()),
                api::Variable {
                    id: [0; 37],
                    address: std::ptr::null_mut(),
                },
            );
            // SAFETY: the value stays in its box until the watch has ended, and the strings outlive the call.
            let status = unsafe {
                (library.register)(
                    (&raw mut value.0).cast(),
                    size_of::<T>(),
                    &options,
                    name.as_ptr(),
                    &mut out,
                )
            };
            (status == 0).then(|| Watch(out.id))
        });
        Self { watch, value }
    }

    /// The `variable_id` in the log. `None` if the value is not watched.
    pub fn id(this: &Self) -> Option<&str> {
        // SAFETY: the library has ended the id with a NUL.
        unsafe { CStr::from_ptr(this.watch.as_ref()?.0.as_ptr()) }
            .to_str()
            .ok()
    }

    pub fn into_inner(this: Self) -> T {
        drop(this.watch);
        this.value.0
    }
}

impl<T> Deref for Watched<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value.0
    }
}

impl<T> DerefMut for Watched<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value.0
    }
}

impl<T: fmt::Debug> fmt::Debug for Watched<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value.0.fmt(f)
    }
}
