// Queries from many goroutines while stacks grow, the collector and the profiler run, and HTTPS goes by.
// Then it starts the program that its argument names.
package main

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"runtime"
	"runtime/pprof"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	_ "github.com/lib/pq"
)

var finished int64

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Each depth leaves another amount of stack for the driver.
func query(db *sql.DB, value int, depth int) (answer int) {
	if depth > 0 {
		return query(db, value, depth-1)
	}
	check(db.QueryRow("select $1::int", value).Scan(&answer)) // QUERY
	return answer
}

func main() {
	check(pprof.StartCPUProfile(io.Discard))
	db, err := sql.Open("postgres", "")
	check(err)
	db.SetMaxOpenConns(4)
	db.SetMaxIdleConns(4)
	server := httptest.NewTLSServer(http.NotFoundHandler())
	var group sync.WaitGroup
	var sum int64
	for value := 0; value < 200; value++ {
		group.Add(1)
		go func(value int) {
			defer group.Done()
			atomic.AddInt64(&sum, int64(query(db, value, value)))
			if value%20 == 0 {
				runtime.GC()
				_, err := server.Client().Get(server.URL)
				check(err)
			}
			atomic.AddInt64(&finished, 1) // FINISH
		}(value)
	}
	group.Wait()

	var echo string
	check(db.QueryRow("select 'long' || $1::text", strings.Repeat("x", 300000)).Scan(&echo))
	_, _ = db.Exec("select pg_terminate_backend(pg_backend_pid())")

	limit, cancel := context.WithTimeout(context.Background(), 500*time.Millisecond)
	defer cancel()
	_, err = db.ExecContext(limit, "select pg_sleep(30)")
	child, _ := exec.Command(os.Args[1]).Output()
	fmt.Print(sum, err != nil, " ", string(child))
}
