//! The environment that makes a new program join the run.

use memwatch_core::config::RUN_VARIABLE;

use crate::runtime::guarded::{self, Fault};
use crate::settings::{self, ADDED_FROM_HERE, PRELOAD_VARIABLE, value_in};

/// The kernel refuses a longer entry.
const LONGEST_ENTRY: usize = 128 << 10;

/// Holds the new environment. It is on the stack, since a vfork child cannot free what it has allocated.
pub struct Room {
    entries: [usize; 384],
    preload: [u8; 512],
}

impl Room {
    pub fn new() -> Self {
        Self {
            entries: [0; _],
            preload: [0; _],
        }
    }
}

/// Puts `items` in `room`, or leaks them if they do not fit.
fn keep<T: Copy>(items: Vec<T>, room: &mut [T]) -> usize {
    match room.get_mut(..items.len()) {
        Some(room) => {
            room.copy_from_slice(&items);
            room.as_ptr() as usize
        }
        None => items.leak().as_ptr() as usize,
    }
}

/// Each entry's address, with its text if it is of concern to us.
fn read(list: usize) -> Result<Vec<(usize, Vec<u8>)>, Fault> {
    let mut entries = Vec::with_capacity(64);
    while let Some(address @ 1..) = (list != 0)
        .then(|| guarded::read_value(list + 8 * entries.len()))
        .transpose()?
    {
        let mut start = [0; PRELOAD_VARIABLE.len()];
        (guarded::read_some(address, &mut start) > 0)
            .then_some(())
            .ok_or(Fault)?;
        let is_of_concern = start.starts_with(b"MEMWATCH_") || start == PRELOAD_VARIABLE.as_bytes();
        entries.push((
            address,
            if is_of_concern {
                guarded::read_string(address, LONGEST_ENTRY)?
            } else {
                Vec::new()
            },
        ));
    }
    Ok(entries)
}

fn name_of(entry: &[u8]) -> &[u8] {
    entry.split(|&byte| byte == b'=').next().unwrap_or_default()
}

/// The list to pass in the place of `list`.
pub fn for_child(list: usize, can_preload: bool, room: &mut Room) -> usize {
    let settings = settings::started();
    let (Some(library), Ok(entries)) = (&settings.preloaded_from, read(list)) else {
        return list;
    };
    let theirs = |name| {
        entries
            .iter()
            .rev()
            .find_map(|(_, entry)| value_in(entry, name))
    };
    let ours = |name| {
        settings
            .variables
            .iter()
            .find_map(|entry| value_in(entry.as_bytes(), name))
    };
    let deciding = if theirs(RUN_VARIABLE).is_some() {
        RUN_VARIABLE
    } else {
        "MEMWATCH_OUTPUT"
    };
    if theirs(deciding).is_some_and(|value| Some(value) != ours(deciding)) {
        // The program starts a run of its own.
        return list;
    }

    let preloaded: Vec<_> =
        settings::libraries_in(theirs(PRELOAD_VARIABLE).unwrap_or_default()).collect();
    let mut others = preloaded.clone();
    others.retain(|other| !settings::is_same_library(other, library));
    let mut preload_entry = |libraries: &[&[u8]]| {
        keep(
            [
                PRELOAD_VARIABLE.as_bytes(),
                b"=",
                &libraries.join(&b':'),
                b"\0",
            ]
            .concat(),
            &mut room.preload,
        )
    };
    let mut kept: Vec<_> = entries.iter().map(|&(address, _)| address).collect();
    if !can_preload {
        // Its loader would complain about our library.
        kept = entries
            .iter()
            .filter(|(_, entry)| value_in(entry, PRELOAD_VARIABLE).is_none())
            .map(|&(address, _)| address)
            .collect();
        kept.extend((!others.is_empty()).then(|| preload_entry(&others)));
    } else {
        let is_missing = |ours: &&std::ffi::CString| {
            entries
                .iter()
                .all(|(_, entry)| name_of(entry) != name_of(ours.as_bytes()))
        };
        let mut added: Vec<_> = settings
            .variables
            .iter()
            .filter(is_missing)
            .map(|entry| entry.as_ptr() as usize)
            .collect();
        // The loader takes the last such entry.
        added.extend(
            (others.len() == preloaded.len())
                .then(|| preload_entry(&[&[&library[..]], &others[..]].concat())),
        );
        if added.is_empty() {
            return list;
        }
        kept.push(ADDED_FROM_HERE.as_ptr() as usize);
        kept.extend(added);
    }
    kept.push(0);
    keep(kept, &mut room.entries)
}
