package main

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/lib/pq"
)

// lib/pq alone among the drivers insists on TLS unless told otherwise.
const source = "sslmode=disable"

var ctx = context.Background()

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func expect(expected int, row *sql.Row) {
	var actual int
	check(row.Scan(&actual))
	if actual != expected {
		panic(fmt.Sprint(expected, " expected, got ", actual))
	}
}

// Each query is parsed as the unnamed statement in one round trip, and bound in the next.
func bindsLater(conn *sql.Conn, me int) {
	must(conn.ExecContext(ctx, "SELECT set_config('app.tenant', $1, false)", me))
	for n := 0; n < 50; n++ {
		query := fmt.Sprintf("SELECT tenant::int * 1000 + $1 + %d FROM notes", me)
		expect(me*1001+n, conn.QueryRowContext(ctx, query, n))
	}
}

// Every connection gives its first statement the same name.
func prepares(conn *sql.Conn, me int) {
	statement := must(conn.PrepareContext(ctx, fmt.Sprintf("SELECT $1 + %d", me)))
	for n := 0; n < 20; n++ {
		expect(me+n, statement.QueryRow(n))
	}
	check(statement.Close())
}

func copies(conn *sql.Conn, me int) {
	tx := must(conn.BeginTx(ctx, nil))
	must(tx.Exec("CREATE TEMP TABLE scratch (n int) ON COMMIT DROP"))
	rows := must(tx.Prepare(pq.CopyIn("scratch", "n")))
	for n := 0; n < 100; n++ {
		must(rows.Exec(me))
	}
	must(rows.Exec())
	expect(100*me, tx.QueryRow("SELECT sum(n) FROM scratch"))
	check(tx.Commit())
}

func listens(conn *sql.Conn, me int) {
	listener := pq.NewListener(source, time.Second, time.Second, nil)
	channel := fmt.Sprint("news_", me)
	check(listener.Listen(channel))
	check(listener.Ping())
	must(conn.ExecContext(ctx, "SELECT pg_notify($1, 'hello')", channel))
	if heard := <-listener.Notify; heard.Channel != channel || heard.Extra != "hello" {
		panic(heard)
	}
	check(listener.Close())
}

func main() {
	db := must(sql.Open("postgres", source))
	conns := make([]*sql.Conn, must(strconv.Atoi(os.Getenv("CLIENTS"))))
	for me := range conns {
		conns[me] = must(db.Conn(ctx))
	}
	run := func(name string, part func(*sql.Conn, int)) {
		var running sync.WaitGroup
		for me := range conns {
			running.Add(1)
			go func(me int) {
				part(conns[me], me)
				running.Done()
			}(me)
		}
		running.Wait()
		fmt.Println(name)
	}
	run("binds later", bindsLater)
	run("prepares", prepares)
	run("copies", copies)
	run("listens", listens)
	fmt.Println("done")
}
