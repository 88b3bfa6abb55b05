import os
from concurrent.futures import ThreadPoolExecutor

import psycopg

CLIENTS = int(os.environ["CLIENTS"])


def prepares_after_five_runs(conn, me):
    for n in range(12):
        assert conn.execute("SELECT tenant, %s + 1 FROM notes", [n]).fetchall() == [(str(me), n + 1)]
        conn.commit()


def evicts_and_forgets_statements(conn, me):
    # It deallocates the oldest past prepared_max, and all of them after a rollback.
    for n in range(conn.prepared_max + 10):
        assert conn.execute(f"SELECT {n} + {me}", prepare=True).fetchone() == (n + me,)
        conn.commit()
    conn.execute("SET app.tenant = 'nobody'")
    conn.rollback()
    prepares_after_five_runs(conn, me)


def pipelines(conn, me):
    with conn.pipeline():
        cursors = [conn.execute("SELECT tenant, %s::int FROM notes", [n]) for n in range(50)]
        conn.commit()
    assert [cursor.fetchone() for cursor in cursors] == [(str(me), n) for n in range(50)]


def copies_into_a_temporary_table(conn, me):
    conn.execute("CREATE TEMP TABLE scratch (n int)")
    conn.commit()
    with conn.cursor().copy("COPY scratch FROM STDIN") as copy:
        for _ in range(100):
            copy.write_row([me])
    conn.commit()
    assert conn.execute("SELECT sum(n) FROM scratch").fetchone() == (100 * me,)
    conn.execute("DROP TABLE scratch")
    conn.commit()


def holds_a_cursor(conn, me):
    with conn.cursor("held", withhold=True) as cursor:
        cursor.execute("SELECT generate_series(%s::int, 99)", [me])
        conn.commit()
        assert cursor.fetchmany(2) == [(me,), (me + 1,)]
    conn.commit()


conns = [psycopg.connect() for _ in range(CLIENTS)]
for me, conn in enumerate(conns):
    conn.execute("SELECT set_config('app.tenant', %s, false)", [str(me)])
    conn.commit()
with ThreadPoolExecutor(CLIENTS) as threads:
    for part in (
        prepares_after_five_runs,
        evicts_and_forgets_statements,
        pipelines,
        copies_into_a_temporary_table,
        holds_a_cursor,
    ):
        list(threads.map(part, conns, range(CLIENTS)))
        print(part.__name__)
for conn in conns:
    conn.close()
print("done")
