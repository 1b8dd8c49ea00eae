// The driver scenario. The argument is postgresql or mysql.
package main

import (
	"database/sql"
	"fmt"
	"log"
	"os"

	_ "github.com/go-sql-driver/mysql"
	_ "github.com/lib/pq"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func open(system string) (db *sql.DB, blob string, marks string) {
	if system == "postgresql" {
		db, err := sql.Open("postgres", "")
		check(err)
		return db, "bytea", "$1, $2, $3"
	}
	address := os.ExpandEnv("${DB_USER}:${DB_PASSWORD}@tcp(${DB_HOST}:${DB_PORT})/${DB_NAME}")
	if os.Getenv("DB_TLS") != "" {
		address += "?tls=skip-verify"
	}
	db, err := sql.Open("mysql", address)
	check(err)
	return db, "blob", "?, ?, ?"
}

// It is small enough to be inlined, as is the method that it calls.
func fetch(db *sql.DB) (*sql.Rows, error) {
	return db.Query("select id, name, data from item order by id") // SELECT
}

func main() {
	db, blob, marks := open(os.Args[1])
	_, err := db.Exec("create table item(id integer primary key, name text, data " + blob + ")")
	check(err)

	transaction, err := db.Begin()
	check(err)
	insert, err := transaction.Prepare("insert into item values (" + marks + ")")
	check(err)
	for index, name := range []interface{}{"żółw", nil, "c"} {
		_, err = insert.Exec(index+1, name, []byte{0, 255}) // INSERT
		check(err)
	}
	check(transaction.Commit()) // COMMIT

	rows, err := fetch(db)
	check(err)
	count := 0
	for rows.Next() {
		count++
	}

	transaction, err = db.Begin()
	check(err)
	_, err = transaction.Exec("delete from item")
	check(err)
	check(transaction.Rollback())

	if _, err = db.Exec("insert into item(id) values (1)"); err != nil {
		fmt.Println(count, "rows")
	}
	check(db.Close())
}
