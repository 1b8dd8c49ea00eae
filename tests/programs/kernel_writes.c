/* Has the kernel store into `area` in many ways. Each line's marker is the name of its system call. */
#include "hazards/hazard.h"
#include <linux/io_uring.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/utsname.h>

struct {
    int pair[2], status, count, signal;
    char first[4], second[4], large[3 * PAGE], name[16];
    socklen_t name_len;
    struct stat stat;
    struct pollfd polled;
    struct epoll_event event;
    struct msghdr header;
    struct mmsghdr headers[2];
    struct utsname system;
    sigset_t mask;
    fd_set readable;
} area;

static void send_word(void) { assert(write(area.pair[1], "abcdef", 6) == 6); }

int main(void) {
    struct iovec parts[] = {{area.first, 4}, {area.second, 4}};
    SHOW(socketpair(AF_UNIX, SOCK_DGRAM, 0, area.pair)); // socketpair
    int input = area.pair[0], poller = epoll_create1(0);
    for (int i = 0; i < 7; i++)
        send_word();
    SHOW(ioctl(input, FIONREAD, &area.count)); // ioctl
    SHOW(read(input, area.large, sizeof area.large)); // read
    SHOW(readv(input, parts, 2)); // readv
    SHOW(syscall(SYS_recvfrom, input, area.second, 3, 0, 0, 0)); // recvfrom
    area.header.msg_iov = area.headers[0].msg_hdr.msg_iov = area.headers[1].msg_hdr.msg_iov = parts;
    area.header.msg_iovlen = 1, area.headers[0].msg_hdr.msg_iovlen = area.headers[1].msg_hdr.msg_iovlen = 2;
    SHOW(recvmsg(input, &area.header, 0)); // recvmsg
    SHOW(recvmmsg(input, area.headers, 2, 0, NULL)); // recvmmsg
    area.polled = (struct pollfd){input, POLLIN};
    SHOW(poll(&area.polled, 1, 0)); // poll
    FD_SET(input, &area.readable);
    SHOW(syscall(SYS_select, input + 1, &area.readable, 0, 0, 0)); // select
    epoll_ctl(poller, EPOLL_CTL_ADD, input, &(struct epoll_event){EPOLLIN, {.u64 = 77}});
    SHOW(epoll_wait(poller, &area.event, 1, 0)); // epoll_wait
    area.name_len = sizeof area.name;
    SHOW(getsockname(input, (struct sockaddr *)area.name, &area.name_len)); // getsockname
    SHOW(syscall(SYS_fstat, input, &area.stat)); // fstat
    SHOW(uname(&area.system)); // uname
    SHOW(sigprocmask(SIG_BLOCK, NULL, &area.mask)); // rt_sigprocmask
    syscall(SYS_prctl, 1, SIGHUP);
    SHOW(syscall(SYS_prctl, 2, &area.signal)); // prctl
    if (fork() == 0)
        _exit(9);
    SHOW(wait(&area.status) > 0); // wait4
    FILE *file = fopen("/bin/sh", "r");
    SHOW(fread(area.large, 1, sizeof area.large, file)); // FREAD
    SHOW(read(-1, area.first, 4) * errno);
    syscall(SYS_io_uring_setup, 1, &(struct io_uring_params){0});

    dprintf(1, "%.4s %.4s %.3s %s %d %d %d %d\n", area.first, area.second, area.large + 1, area.system.sysname, area.count,
            area.status, area.signal, area.name_len);
    dprintf(1, "%d %d %d %d %o\n", area.header.msg_flags, area.headers[1].msg_len, area.polled.revents, area.event.data.fd,
            area.stat.st_mode);
}
