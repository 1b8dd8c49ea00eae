//! A binding to `strcpy` that forgets the NUL, caught in two ways.

use std::ffi::{CStr, c_char};

use memwatch_adapter::{Trace, Watched};

unsafe extern "C" {
    fn strcpy(to: *mut c_char, from: *const c_char) -> *mut c_char;
}

#[repr(C)]
struct Account {
    name: [u8; 8],
    is_locked: bool,
}

fn rename(account: &mut Account, name: &CStr) {
    assert!(name.count_bytes() <= account.name.len());
    // SAFETY: this is the bug, for the NUL needs room too.
    unsafe { strcpy((&raw mut *account).cast(), name.as_ptr()) }; // RENAME
}

fn main() {
    let mut account = Watched::new(
        "account",
        Account {
            name: [0; 8],
            is_locked: true,
        },
    );
    let room = account.name.as_ptr_range().end as usize;
    let name = std::hint::black_box(c"accounts");
    let ((), found) = Trace::new()
        .memory(&*account)
        .run(|| rename(&mut account, name));
    for write in found
        .iter()
        .flat_map(|found| &found.writes)
        .filter(|write| write.end > room)
    {
        println!("strcpy wrote {} byte past the name", write.end - room);
    }
    println!("locked: {}", account.is_locked);
}
