//! A command that was started. Dropping it kills its process group and removes its folder.

use std::fs;
use std::path::PathBuf;
use std::process::Child;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::Outcome;

pub struct Running {
    /// Reaped only on drop, so that its id cannot pass to another process group before the kill.
    pub child: Child,
    /// The working folder.
    pub folder: PathBuf,
    scratch: TempDir,
    timeout: Duration,
}

impl Running {
    pub(super) fn new(child: Child, scratch: TempDir, folder: PathBuf, timeout: Duration) -> Self {
        Self {
            child,
            folder,
            scratch,
            timeout,
        }
    }

    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    /// Signals the started process alone: under the launcher, that is the launcher.
    pub fn signal(&self, signal: i32) {
        // SAFETY: kill takes no pointers.
        assert_eq!(unsafe { libc::kill(self.pid(), signal) }, 0);
    }

    pub fn signal_group(&self, signal: i32) {
        // SAFETY: kill takes no pointers.
        unsafe { libc::kill(-self.pid(), signal) };
    }

    /// What was written so far to `stdout` or to `stderr`.
    pub fn captured(&self, stream: &str) -> String {
        let bytes = fs::read(self.scratch.path().join(stream)).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Waits until stdout holds `text`, and returns all of it.
    pub fn wait_for_output(&self, text: &str) -> String {
        self.poll(&format!("the output {text:?}"), || {
            Some(self.captured("stdout")).filter(|output| output.contains(text))
        })
    }

    /// Waits until stderr holds `text`, and returns all of it.
    pub fn wait_for_message(&self, text: &str) -> String {
        self.poll(&format!("the message {text:?}"), || {
            Some(self.captured("stderr")).filter(|output| output.contains(text))
        })
    }

    pub fn wait(self) -> Outcome {
        let status = self.poll("the command's end", || self.ending());
        Outcome::new(self, status)
    }

    fn poll<T>(&self, what: &str, look: impl FnMut() -> Option<T>) -> T {
        poll(self.timeout, look).unwrap_or_else(|| {
            let (stdout, stderr) = (self.captured("stdout"), self.captured("stderr"));
            panic!("timed out waiting for {what}\nstdout: {stdout:.2000}\nstderr: {stderr:.2000}")
        })
    }

    /// The status as a shell gives it, once the process has ended.
    fn ending(&self) -> Option<i32> {
        let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
        // SAFETY: the structure is plain data that the call fills.
        unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            libc::waitid(libc::P_PID, self.pid() as libc::id_t, &raw mut info, flags);
            let base = if info.si_code == libc::CLD_EXITED {
                0
            } else {
                128
            };
            (info.si_pid() != 0).then(|| base + info.si_status())
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.signal_group(libc::SIGKILL);
        _ = self.child.wait();
    }
}

fn poll<T>(timeout: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    while start.elapsed() < timeout {
        if let Some(found) = look() {
            return Some(found);
        }
        std::thread::sleep(Duration::from_millis(3));
    }
    None
}

/// Fails the test if `condition` does not come to hold within a minute.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let outcome = poll(Duration::from_secs(60), || condition().then_some(()));
    assert!(outcome.is_some(), "timed out waiting until {what}");
}
