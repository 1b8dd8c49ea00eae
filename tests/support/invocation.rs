//! A command about to run: unprivileged, in a scratch folder, with a plain environment.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use super::stage::{give_to_test_user, launcher, scratch_folder, staged_sources, unprivileged_id};
use super::{Outcome, Running, seccomp};

pub struct Invocation {
    command: Command,
    /// Holds the working folder and, beside it, the files for stdin, stdout and stderr.
    scratch: TempDir,
    folder: PathBuf,
    timeout: Duration,
}

impl Invocation {
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        let scratch = scratch_folder();
        let folder = scratch.path().join("work");
        fs::create_dir(&folder).unwrap();
        give_to_test_user(&folder);
        let capture = |name| {
            let path = scratch.path().join(name);
            let file = File::options().create(true).append(true).open(&path);
            give_to_test_user(&path);
            file.unwrap()
        };
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("LANG", "C.UTF-8");
        command.env("HOME", &folder).env("TMPDIR", &folder);
        command
            .stdin(Stdio::null())
            .stdout(capture("stdout"))
            .stderr(capture("stderr"));
        if let Some(id) = unprivileged_id() {
            command.uid(id).gid(id);
        }
        let timeout = Duration::from_secs(120);
        Self {
            command,
            scratch,
            folder,
            timeout,
        }
        .before_exec(start_afresh)
    }

    /// The same command and variables under GNU time; other settings are lost, so call this first.
    /// A child of the test runner itself would inherit the runner's peak memory.
    pub fn measured(self) -> Self {
        let variables = self
            .command
            .get_envs()
            .filter(|(name, _)| !["HOME", "TMPDIR"].map(OsStr::new).contains(name))
            .filter_map(|(name, value)| Some([name, value?].join(OsStr::new("="))));
        let time = Self::new(super::Program::system("time").path).args([
            "-f",
            "%M",
            "-o",
            "peak-memory",
            "env",
        ]);
        time.args(variables)
            .args([self.command.get_program()])
            .args(self.command.get_args())
    }

    /// `examples/NAME/run.sh` in a copy of the examples and adapters, with memwatch on the `PATH`.
    pub fn example(name: &str) -> Self {
        let script = staged_sources().join("examples").join(name).join("run.sh");
        let path = format!("{}:/usr/bin:/bin", launcher().parent().unwrap().display());
        Self::new(script).env("PATH", path)
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(args);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Gives these bytes as standard input.
    pub fn stdin(mut self, input: impl AsRef<[u8]>) -> Self {
        let path = self.scratch.path().join("stdin");
        fs::write(&path, input).unwrap();
        self.command.stdin(File::open(path).unwrap());
        self
    }

    /// Puts a file in the working folder.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        let path = self.folder.join(name);
        fs::write(&path, contents).unwrap();
        give_to_test_user(&path);
        self
    }

    /// Works in another folder, such as that of an earlier run.
    pub fn in_folder(mut self, folder: &Path) -> Self {
        self.folder = folder.to_owned();
        self
    }

    /// After this long the test fails, and the process group is killed.
    pub fn timeout(mut self, seconds: u64) -> Self {
        self.timeout = Duration::from_secs(seconds);
        self
    }

    /// Makes these system calls fail with EPERM, as a container's seccomp profile does.
    pub fn refusing(self, calls: &[libc::c_long]) -> Self {
        let filter = seccomp::Filter::refusing(calls);
        self.before_exec(move || filter.install())
    }

    /// Runs `step` between fork and exec, where it must neither allocate nor take a lock.
    pub fn before_exec(
        mut self,
        step: impl FnMut() -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        // SAFETY: the steps that tests pass make only system calls.
        unsafe { self.command.pre_exec(step) };
        self
    }

    /// For what has no method here, such as a pipe or a terminal as a standard stream.
    pub fn with(mut self, change: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        change(&mut self.command);
        self
    }

    pub fn spawn(mut self) -> Running {
        let arguments: Vec<_> = self.command.get_args().collect();
        let variables = self.command.get_envs();
        let ours: Vec<_> = variables
            .filter(|(name, _)| name.as_encoded_bytes().starts_with(b"MEMWATCH_"))
            .collect();
        // A failing test shows this, so its last such line tells which way of running failed.
        println!(
            "running {:?} {arguments:?} {ours:?}",
            self.command.get_program()
        );
        let child = self.command.current_dir(&self.folder).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot start the command: {error}"));
        Running::new(child, self.scratch, self.folder, self.timeout)
    }

    pub fn run(self) -> Outcome {
        self.spawn().wait()
    }
}

/// A session of its own, no core dumps, and none of the signals that the test runner ignores.
fn start_afresh() -> io::Result<()> {
    let none = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: plain system calls; the one pointer is to a local.
    unsafe {
        libc::setsid();
        libc::setrlimit(libc::RLIMIT_CORE, &none);
        for signal in 1..32 {
            libc::signal(signal, libc::SIG_DFL);
        }
    }
    Ok(())
}
