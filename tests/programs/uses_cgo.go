// A Go program that is linked with libc, and so loads the preload.
package main

import "C"

func main() { println("done") }
