// Hides itself, starts a PostgreSQL login in two pieces, sends what no protocol allows, and ends at once.
package main

import (
	"net"
	"os"
	"syscall"
)

func main() {
	syscall.RawSyscall(syscall.SYS_PRCTL, syscall.PR_SET_DUMPABLE, 0, 0)
	link, err := net.Dial("tcp", os.ExpandEnv("${DB_HOST}:${DB_PORT}"))
	if err != nil {
		os.Exit(1)
	}
	login := net.Buffers{[]byte("\x00\x00\x00\x17\x00\x03\x00\x00"), []byte("user\x00memwatch\x00\x00")}
	login.WriteTo(link)
	link.Read(make([]byte, 100))
	link.Write([]byte("Q\x00\x00\x00\x01"))
}
