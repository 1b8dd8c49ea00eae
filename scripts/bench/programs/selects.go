// Point selects on PostgreSQL through database/sql, one after another. Prints how many it ran per second.
package main

import (
	"database/sql"
	"fmt"
	"log"
	"os"
	"strconv"
	"time"

	_ "github.com/lib/pq"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	count, err := strconv.Atoi(os.Args[1])
	check(err)
	db, err := sql.Open("postgres", "")
	check(err)
	query, err := db.Prepare("select abalance from pgbench_accounts where aid = $1")
	check(err)
	start := time.Now()
	for index := 0; index < count; index++ {
		var balance int
		check(query.QueryRow(1 + index*7919%100000).Scan(&balance))
	}
	fmt.Printf("tps = %f\n", float64(count)/time.Since(start).Seconds())
}
