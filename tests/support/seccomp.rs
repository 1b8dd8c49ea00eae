//! A seccomp filter that refuses some system calls, to stand in for a container's profile.

use std::io;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};

pub struct Filter(Vec<sock_filter>);

impl Filter {
    pub fn refusing(calls: &[libc::c_long]) -> Self {
        let step = |code: u32, k, jf| sock_filter {
            code: code as u16,
            jt: 0,
            jf,
            k,
        };
        let mut steps = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
        for &call in calls {
            steps.push(step(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1));
            steps.push(step(
                BPF_RET | BPF_K,
                libc::SECCOMP_RET_ERRNO | libc::EPERM as u32,
                0,
            ));
        }
        steps.push(step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0));
        Self(steps)
    }

    pub fn install(&self) -> io::Result<()> {
        let program = sock_fprog {
            len: self.0.len() as u16,
            filter: self.0.as_ptr().cast_mut(),
        };
        // SAFETY: the kernel only reads `program` and the steps, both of which outlive the calls.
        let failed = unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1u64, 0u64, 0u64, 0u64) != 0
                || libc::prctl(
                    libc::PR_SET_SECCOMP,
                    u64::from(libc::SECCOMP_MODE_FILTER),
                    &raw const program,
                ) != 0
        };
        if failed {
            return Err(io::Error::last_os_error());
        }
        Ok(())
    }
}
