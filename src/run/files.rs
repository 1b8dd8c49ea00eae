//! Private files and folders, written so that a file size limit is an error and never a SIGXFSZ.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

pub fn create_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(path)?;
    // As in `open_private`.
    let _ = fs::set_permissions(path, Permissions::from_mode(0o700));
    Ok(())
}

pub fn create_folders(path: &Path) -> io::Result<()> {
    match DirBuilder::new().mode(0o700).recursive(true).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            Err(ErrorKind::NotADirectory.into())
        }
        result => result,
    }
}

/// Opens a file to read and write, as `choose` says. One that it creates has mode 0600.
pub fn open_private(
    path: impl AsRef<Path>,
    choose: impl FnOnce(&mut OpenOptions) -> &mut OpenOptions,
) -> io::Result<File> {
    let file = choose(OpenOptions::new().read(true).write(true).mode(0o600)).open(path)?;
    // The program's umask must not shut its collector out. Some file systems have no modes.
    if file.metadata()?.mode() & 0o600 != 0o600 {
        let _ = file.set_permissions(Permissions::from_mode(0o600));
    }
    Ok(file)
}

/// The size past which a write would raise SIGXFSZ. The program can change it at any time.
pub fn size_limit() -> u64 {
    let mut limit = libc::rlimit {
        rlim_cur: libc::RLIM_INFINITY,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: `limit` is valid for the write.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) };
    limit.rlim_cur
}

pub fn check_size(size: u64) -> io::Result<()> {
    if size > size_limit() {
        return Err(io::Error::from_raw_os_error(libc::EFBIG));
    }
    Ok(())
}

/// Gives the file this content, all at once or not at all.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    check_size(content.len() as u64)?;
    let fresh = path.with_extension(format!("{}.new", std::process::id()));
    let write = || {
        open_private(&fresh, |how| how.create(true).truncate(true))?.write_all(content)?;
        fs::rename(&fresh, path)
    };
    write().inspect_err(|_| drop(fs::remove_file(&fresh)))
}
