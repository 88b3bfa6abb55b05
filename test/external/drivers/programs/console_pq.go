package main

import (
	"database/sql"
	"fmt"
	"os"

	_ "github.com/lib/pq"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func main() {
	db, err := sql.Open("postgres", "sslmode=disable")
	check(err)
	check(db.Ping())
	seen := map[string]string{}
	for _, table := range os.Args[1:] {
		rows, err := db.Query("SHOW " + table + ";")
		check(err)
		names, err := rows.Columns()
		check(err)
		values := make([]any, len(names))
		for index := range values {
			values[index] = new(sql.NullString)
		}
		for rows.Next() {
			check(rows.Scan(values...))
			for index, name := range names {
				seen[table+"."+name] = values[index].(*sql.NullString).String
			}
		}
		check(rows.Err())
	}
	fmt.Println(seen["POOLS.pool_size"], seen["STATS.total_query_count"])
}
