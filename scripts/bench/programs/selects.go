// Point selects on PostgreSQL through database/sql, one after another.
// It runs as many as each line of its input says, and prints their rate.
package main

import (
	"database/sql"
	"fmt"
	"log"
	"time"

	_ "github.com/lib/pq"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	db, err := sql.Open("postgres", "")
	check(err)
	query, err := db.Prepare("select abalance from pgbench_accounts where aid = $1")
	check(err)
	for count := 0; ; {
		if _, err := fmt.Scanln(&count); err != nil {
			return
		}
		start := time.Now()
		for index := 0; index < count; index++ {
			var balance int
			check(query.QueryRow(1 + index*7919%100000).Scan(&balance))
		}
		fmt.Println(float64(count) / time.Since(start).Seconds())
	}
}
