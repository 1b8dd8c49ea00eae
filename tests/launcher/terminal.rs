//! Job control, typed at an interactive shell on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::OpenOptionsExt;

use crate::support::*;

const CTRL_C: &str = "\x03";
const CTRL_Z: &str = "\x1a";

struct Terminal {
    master: File,
    unread: String,
    _shell: Running,
}

impl Terminal {
    /// A shell in which `$RUN` is the launcher and `$APP` reports its signals and input, as does `$STATIC`.
    fn open() -> Self {
        let flags = libc::O_NOCTTY | libc::O_NONBLOCK;
        let master = File::options()
            .read(true)
            .write(true)
            .custom_flags(flags)
            .open("/dev/ptmx")
            .unwrap();
        // SAFETY: the master is open, and nothing else owns the descriptor that the request returns.
        let slave = unsafe {
            libc::unlockpt(master.as_raw_fd());
            let flags = libc::O_RDWR | libc::O_NOCTTY | libc::O_CLOEXEC;
            File::from_raw_fd(libc::ioctl(master.as_raw_fd(), libc::TIOCGPTPEER, flags))
        };
        let stream = || slave.try_clone().unwrap();
        let shell = Invocation::new("/bin/bash")
            .args(["--norc", "--noediting", "-i", "-b"])
            .env("PS1", "prompt>")
            .env("RUN", launcher())
            .env("APP", Program::compile("launch_signals.c").path)
            .env(
                "STATIC",
                Program::compile_with("launch_signals.c", &["-static"]).path,
            )
            .with(|shell| shell.stdin(stream()).stdout(stream()).stderr(stream()))
            .before_exec(|| {
                // SAFETY: the request takes a number.
                unsafe { libc::ioctl(0, libc::TIOCSCTTY, 0) };
                Ok(())
            });
        let mut terminal = Self {
            master,
            unread: String::new(),
            _shell: shell.spawn(),
        };
        terminal.exchange("", "prompt>");
        terminal
    }

    /// Types the keys, waits for the answer, and returns what came before that.
    fn exchange(&mut self, keys: &str, answer: &str) -> String {
        self.master.write_all(keys.as_bytes()).unwrap();
        wait_until(&format!("the terminal shows {answer:?}"), || {
            let mut bytes = Vec::new();
            _ = self.master.read_to_end(&mut bytes);
            print!("{}", String::from_utf8_lossy(&bytes));
            self.unread += &String::from_utf8_lossy(&bytes);
            self.unread.contains(answer)
        });
        let (before, after) = self.unread.split_once(answer).unwrap();
        let before = before.to_owned();
        self.unread = after.to_owned();
        before
    }
}

#[test]
fn a_job_is_interrupted_once_suspended_and_resumed() {
    for command in [
        "$RUN -- $APP\n",
        "$RUN -- $APP in-its-own-group\n",
        "$RUN -- $STATIC\n",
    ] {
        let mut terminal = Terminal::open();
        terminal.exchange(command, "ready");
        terminal.exchange("one\n", "read one");
        terminal.exchange(CTRL_C, "got 02");
        for _ in 0..2 {
            assert!(!terminal.exchange(CTRL_Z, "Stopped").contains("got"));
            terminal.exchange("fg\n", "$RUN");
            terminal.exchange("two\n", "read two");
        }
        terminal.exchange("quit\n", "memwatch: ");
        terminal.exchange("echo status $?\n", "status 7");
    }
}

#[test]
fn a_background_job_stops_when_it_reads_and_goes_on_in_the_foreground() {
    let mut terminal = Terminal::open();
    terminal.exchange("$RUN -- $APP &\n", "Stopped");
    terminal.exchange("fg\none\n", "read one");
    terminal.exchange("quit\n", "memwatch: ");
}

#[test]
fn a_watched_shell_has_job_control_of_its_own_and_can_suspend_itself() {
    let mut terminal = Terminal::open();
    terminal.exchange(
        "PS1=in$((1+1))ner $RUN -- bash --norc --noediting\n",
        "in2ner",
    );
    terminal.exchange("$APP\n", "ready");
    terminal.exchange(CTRL_Z, "in2ner");
    terminal.exchange("suspend\n", "prompt>");
    terminal.exchange("fg\n", "in2ner");
    terminal.exchange("fg\nquit\n", "in2ner");
    terminal.exchange("exit\n", "memwatch: ");
    terminal.exchange("echo status $?\n", "status 7");
}
