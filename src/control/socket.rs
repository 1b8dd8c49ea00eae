//! A process's control socket. It lies in the run's folder, which only its user can enter.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use crate::run::Run;

/// `pid` is as the process sees it.
pub fn path(run: &Run, pid: u32) -> PathBuf {
    run.live_folder().join(format!("{pid}.socket"))
}

/// A socket's address holds 107 bytes, so this one leads through a descriptor of the folder.
fn short_path(folder: &File, socket: &Path) -> PathBuf {
    let folder = format!("/proc/thread-self/fd/{}", folder.as_raw_fd());
    Path::new(&folder).join(socket.file_name().unwrap_or_default())
}

pub fn listen(run: &Run, pid: u32) -> io::Result<UnixListener> {
    let folder = run.open_live(|| File::open(run.live_folder()))?;
    let path = short_path(&folder, &path(run, pid));
    // An earlier program of this process may have left one.
    let _ = fs::remove_file(&path);
    let listener = UnixListener::bind(&path)?;
    fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    Ok(listener)
}

pub fn connect(run: &Run, pid: u32) -> io::Result<UnixStream> {
    UnixStream::connect(short_path(&File::open(run.live_folder())?, &path(run, pid)))
}

/// Whether the other end belongs to the calling thread's user. File modes do not stop root.
pub fn is_same_user(stream: &UnixStream) -> bool {
    let mut peer = libc::ucred {
        pid: 0,
        uid: u32::MAX,
        gid: 0,
    };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    // SAFETY: the kernel fills `peer` up to `len`; after a failure it holds no user.
    unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut len,
        );
        peer.uid == libc::geteuid()
    }
}
