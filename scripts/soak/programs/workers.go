// Goroutines that are preempted, call C, recover from a nil pointer, and start a child.
package main

// long counter;
// static void bump(void) { __atomic_add_fetch(&counter, 1, __ATOMIC_SEQ_CST); }
import "C"

import (
	"fmt"
	"os/exec"
	"runtime"
	"sync"
)

func work(group *sync.WaitGroup) {
	defer group.Done()
	defer func() { _ = recover() }()
	for i := 0; i < 2000; i++ {
		C.bump()
		if len(fmt.Sprint(make([]int, i%200))) > 0 && i%500 == 0 {
			runtime.GC()
		}
	}
	var nowhere *int
	*nowhere = 1
}

func main() {
	var group sync.WaitGroup
	for i := 0; i < 16; i++ {
		group.Add(1)
		go work(&group)
	}
	group.Wait()
	output, err := exec.Command("echo", "child").Output()
	fmt.Println(C.counter, string(output), err)
}
