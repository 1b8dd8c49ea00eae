//! Opens the userfaultfd that the `uffd` engines need, or says why that cannot be done here.
//!
//! The preload, the launcher and `memwatch doctor` all ask here, so they cannot disagree.

use std::fmt;
use std::io::Error;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use crate::config::EngineChoice;

// From linux/userfaultfd.h.
const UFFD_USER_MODE_ONLY: libc::c_int = 1;
const UFFD_API: u64 = 0xaa;
const UFFDIO_API: libc::Ioctl = 0xc018_aa3f;
const FEATURE_PAGEFAULT_FLAG_WP: u64 = 1 << 0;
const FEATURE_SIGBUS: u64 = 1 << 7;
const FEATURE_THREAD_ID: u64 = 1 << 8;
const FEATURE_EXACT_ADDRESS: u64 = 1 << 11;
const FEATURE_WP_HUGETLBFS_SHMEM: u64 = 1 << 12;

#[repr(C)]
struct Handshake {
    api: u64,
    features: u64,
    ioctls: u64,
}

/// Why userfaultfd cannot be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unavailable {
    /// A seccomp filter or a security module refuses the call.
    Refused,
    /// The kernel lacks the call, or a filter pretends so.
    Missing,
    /// The kernel cannot write-protect shared memory.
    KernelTooOld,
    /// Any other `errno`.
    Failed(i32),
}

impl Unavailable {
    fn from_errno() -> Self {
        match Error::last_os_error().raw_os_error().unwrap_or(0) {
            libc::EPERM | libc::EACCES => Self::Refused,
            libc::ENOSYS => Self::Missing,
            libc::EINVAL => Self::KernelTooOld,
            errno => Self::Failed(errno),
        }
    }

    /// What to change to get userfaultfd.
    pub fn remedy(self) -> &'static str {
        match self {
            Self::Refused => "allow the userfaultfd system call in the seccomp or security profile",
            Self::Missing => {
                "use a kernel with CONFIG_USERFAULTFD, and allow the call in any seccomp profile"
            }
            Self::KernelTooOld => "use Linux 5.19 or later with CONFIG_PTE_MARKER_UFFD_WP",
            Self::Failed(_) => "check the limits on open files and memory",
        }
    }
}

impl fmt::Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused => {
                f.write_str("userfaultfd is refused, as it is by default in containers")
            }
            Self::Missing => {
                f.write_str("userfaultfd is missing from this kernel or hidden by seccomp")
            }
            Self::KernelTooOld => {
                f.write_str("this kernel's userfaultfd cannot write-protect shared memory")
            }
            Self::Failed(errno) => write!(
                f,
                "userfaultfd failed: {}",
                Error::from_raw_os_error(*errno)
            ),
        }
    }
}

impl std::error::Error for Unavailable {}

/// Opens a blocking, close-on-exec userfaultfd with its handshake done. Does not allocate.
///
/// It handles faults from user mode only, which needs no privilege and makes root behave as any
/// other user does. With `sigbus`, a fault raises SIGBUS in the writer and queues no message.
pub fn open_userfaultfd(sigbus: bool) -> Result<OwnedFd, Unavailable> {
    // SAFETY: the call takes only flags.
    let fd = unsafe { libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC | UFFD_USER_MODE_ONLY) };
    if fd < 0 {
        return Err(Unavailable::from_errno());
    }
    // SAFETY: the kernel has just returned this descriptor, so nothing else owns it.
    let fd = unsafe { OwnedFd::from_raw_fd(fd as i32) };
    let features = FEATURE_PAGEFAULT_FLAG_WP
        | FEATURE_THREAD_ID
        | FEATURE_EXACT_ADDRESS
        | FEATURE_WP_HUGETLBFS_SHMEM
        | if sigbus { FEATURE_SIGBUS } else { 0 };
    let mut handshake = Handshake {
        api: UFFD_API,
        features,
        ioctls: 0,
    };
    // SAFETY: `Handshake` has the layout of `struct uffdio_api`, which this request reads and fills.
    if unsafe { libc::ioctl(fd.as_raw_fd(), UFFDIO_API, &raw mut handshake) } < 0 {
        return Err(Unavailable::from_errno());
    }
    // Some kernels accept a feature that they were built without, and only leave it out of the answer.
    if handshake.features & features != features {
        return Err(Unavailable::KernelTooOld);
    }
    Ok(fd)
}

/// Whether this process could use the engine. `auto` always can, as it falls back to `mprotect`.
pub fn check(engine: EngineChoice) -> Result<(), Unavailable> {
    match engine {
        EngineChoice::Auto | EngineChoice::Mprotect => Ok(()),
        EngineChoice::Uffd => open_userfaultfd(false).map(drop),
        EngineChoice::UffdSigbus => open_userfaultfd(true).map(drop),
    }
}
