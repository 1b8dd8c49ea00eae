//! Stores that the kernel makes.

use crate::support::Program;

const CALLS: &str = "socketpair ioctl read readv recvfrom recvmsg recvmmsg poll select epoll_wait getsockname fstat \
                     uname rt_sigprocmask prctl wait4";

#[test]
fn each_call_succeeds_and_is_logged_with_its_name_and_line() {
    let program = Program::compile("kernel_writes.c");
    for run in program.watched_in_every_mode(&["--watch", "area"]) {
        let by_kernel = run.matching("write", "via", "syscall");
        let stored = |call: &str, marker: &str| -> u64 {
            let writes = by_kernel.iter().filter(|write| {
                write["syscall"] == call && write["origin"]["line"] == program.line(marker)
            });
            writes
                .flat_map(|write| write["deltas"].as_array().unwrap())
                .map(|delta| delta["len"].as_u64().unwrap())
                .sum()
        };
        for call in CALLS.split(' ') {
            assert_ne!(stored(call, call), 0, "{call}");
        }
        assert_eq!(
            ["read", "readv", "recvfrom", "poll", "fstat"].map(|call| stored(call, call)),
            [6, 6, 3, 2, 144]
        );
        assert_eq!(stored("read", "FREAD"), 3 * 4096);
        assert!(run.matching("write", "via", "diff").is_empty());
        assert!(run.replay_all()[0].ended);
        assert_eq!(run.diagnostics("async_io").len(), 1);
    }
}
