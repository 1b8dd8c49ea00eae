//! The C API of `memwatch.h`, looked up while the program runs.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::sync::OnceLock;

#[repr(C)]
pub struct Options {
    pub size: usize,
    pub track_threads: c_int,
    pub track_sql: c_int,
    pub track_locals: c_int,
    pub mutation_depth: u32,
    pub output_dir: *const c_char,
    pub sample: u64,
    pub max_events: u64,
    pub track_reads: c_int,
    pub element_type: c_int,
}

#[repr(C)]
pub struct Variable {
    pub id: [c_char; 37],
    pub address: *mut c_void,
}

#[repr(C)]
pub struct List<T> {
    pub items: *const T,
    pub count: usize,
}

#[repr(C)]
pub struct Block {
    pub address: usize,
    pub size: usize,
    pub made: u32,
    pub freed: u32,
}

/// A range is its address and its size.
#[repr(C)]
pub struct Trace {
    pub reads: List<[usize; 2]>,
    pub writes: List<[usize; 2]>,
    pub allocations: List<Block>,
    pub mappings: List<Block>,
    pub exact: u32,
}

pub struct Library {
    pub register:
        unsafe extern "C" fn(*mut c_void, usize, &Options, *const c_char, &mut Variable) -> c_int,
    pub unregister: unsafe extern "C" fn(*const c_char) -> c_int,
    pub trace_begin:
        unsafe extern "C" fn(*const [usize; 2], usize, c_uint, &mut *mut Trace) -> c_int,
    pub trace_end: unsafe extern "C" fn(*mut Trace) -> c_int,
    pub trace_free: unsafe extern "C" fn(*mut Trace) -> c_int,
}

/// # Safety
/// `F` is the type of the function of that name.
unsafe fn find<F>(name: &CStr) -> Option<F> {
    unsafe extern "C" {
        fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    }
    // SAFETY: a null handle means all libraries, and the caller vouches for the type.
    unsafe {
        let function = dlsym(std::ptr::null_mut(), name.as_ptr());
        (!function.is_null()).then(|| std::mem::transmute_copy(&function))
    }
}

pub fn library() -> Option<&'static Library> {
    static LIBRARY: OnceLock<Option<Library>> = OnceLock::new();
    // SAFETY: the types are those of the header.
    let look_up = || unsafe {
        Some(Library {
            register: find(c"memwatch_register_variable")?,
            unregister: find(c"memwatch_unregister_variable")?,
            trace_begin: find(c"memwatch_trace_begin")?,
            trace_end: find(c"memwatch_trace_end")?,
            trace_free: find(c"memwatch_trace_free")?,
        })
    };
    LIBRARY.get_or_init(look_up).as_ref()
}
