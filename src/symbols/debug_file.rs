//! Finds debug information that is kept outside the binary, in the places where gdb looks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::Object;

use super::elf::Elf;

pub const SYSTEM_DEBUG_ROOT: &str = "/usr/lib/debug";

/// The file that holds what was stripped from `binary`.
pub fn separate(binary: &Elf, root: &Path) -> Option<Elf> {
    by_build_id(&binary.build_id, root).or_else(|| by_debug_link(binary, root))
}

/// The file into which `dwz` moved what `debug` shares with other files.
pub fn supplementary(debug: &Elf, root: &Path) -> Option<Elf> {
    let (name, build_id) = debug.parsed()?.gnu_debugaltlink().ok()??;
    Elf::open(&real_folder(&debug.path)?.join(OsStr::from_bytes(name)))
        .ok()
        .filter(|found| found.build_id == build_id)
        .or_else(|| by_build_id(build_id, root))
}

/// Links are relative to the file itself, which may have been reached through a symlink.
pub fn real_folder(path: &Path) -> Option<PathBuf> {
    Some(path.canonicalize().ok()?.parent()?.into())
}

fn by_build_id(build_id: &[u8], root: &Path) -> Option<Elf> {
    let (first, rest) = build_id.split_first()?;
    let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
    Elf::open(&root.join(format!(".build-id/{first:02x}/{rest}.debug")))
        .ok()
        .filter(|found| found.build_id == build_id)
}

fn by_debug_link(binary: &Elf, root: &Path) -> Option<Elf> {
    let (name, checksum) = binary.parsed()?.gnu_debuglink().ok()??;
    let folder = real_folder(&binary.path)?;
    let mirrored = root.join(folder.strip_prefix("/").ok()?);
    let hidden = folder.join(".debug");
    [folder, hidden, mirrored]
        .iter()
        .filter_map(|folder| Elf::open(&folder.join(OsStr::from_bytes(name))).ok())
        // The link may bear the stripped file's own name.
        .filter(|found| found.has_dwarf() || found.has_symbol_table())
        .find(|found| {
            // Build ids settle it without reading the whole file.
            if binary.build_id.is_empty() || found.build_id.is_empty() {
                crc32fast::hash(&found.bytes) == checksum
            } else {
                found.build_id == binary.build_id
            }
        })
}
