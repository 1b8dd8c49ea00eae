//! The tracer's one thread waits here: for stops, for requests, and for the end of the run.

use std::fs::File;
use std::io::{PipeReader, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::net::UnixListener;

use super::Setting;
use super::channel::Client;
use super::tasks::Tasks;
use super::thread;

/// How many stops may come before a request has its turn.
const STOPS_PER_ROUND: usize = 64;

/// How soon mailboxes are looked at again. One that fills up meanwhile stops its program.
const BUSY_MAIL_MS: i32 = 5;
const IDLE_MAIL_MS: i32 = 50;

/// Becomes readable when a thread has stopped. SIGCHLD is blocked, as all signals are.
fn stop_signals() -> Option<File> {
    // SAFETY: zeros are the empty set, and the new descriptor has no other owner.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigaddset(&mut set, libc::SIGCHLD);
        let descriptor = libc::signalfd(-1, &set, libc::SFD_NONBLOCK);
        (descriptor >= 0).then(|| File::from_raw_fd(descriptor))
    }
}

/// Which of them can be read, or have ended. A negative descriptor is left out.
fn ready(descriptors: [i32; 3], timeout_ms: i32) -> [bool; 3] {
    let mut polled = descriptors.map(|fd| libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    });
    // SAFETY: the array has that many entries.
    unsafe {
        libc::poll(
            polled.as_mut_ptr(),
            polled.len() as libc::nfds_t,
            timeout_ms,
        )
    };
    polled.map(|entry| entry.revents != 0)
}

pub fn run(setting: Setting, listener: &UnixListener, lifeline: &PipeReader) {
    // Its standard streams are closed, and their numbers may be other files' by now.
    std::panic::set_hook(Box::new(|_| ()));
    let Some(mut signals) = stop_signals() else {
        return;
    };
    let (mut tasks, mut lifeline) = (Tasks::new(setting), Some(lifeline));
    loop {
        let stops = std::iter::from_fn(thread::next_stop).take(STOPS_PER_ROUND);
        let count = stops
            .map(|(thread, stop)| tasks.handle(thread, stop))
            .count();
        let must_wait = tasks.settle();
        if lifeline.is_none() && tasks.all.is_empty() {
            return;
        }
        let timeout_ms = match tasks.collect_mail() {
            _ if count == STOPS_PER_ROUND => 0,
            _ if must_wait => 1,
            Some(true) => BUSY_MAIL_MS,
            Some(false) => IDLE_MAIL_MS,
            None => -1,
        };
        let launcher = lifeline.map_or(-1, AsRawFd::as_raw_fd);
        let descriptors = [signals.as_raw_fd(), listener.as_raw_fd(), launcher];
        let [has_stop, has_request, is_alone] = ready(descriptors, timeout_ms);
        if has_stop {
            _ = signals.read(&mut [0; size_of::<libc::signalfd_siginfo>()]);
        }
        if let Some(client) = has_request.then(|| Client::accept(listener)).flatten() {
            tasks.serve(client);
        }
        lifeline = lifeline.filter(|_| !is_alone);
    }
}
