import asyncio
import os

import asyncpg

CLIENTS = int(os.environ["CLIENTS"])


async def starts_clean_and_caches_statements(conn, me):
    # The pool's reset query must have undone the previous borrower's setting.
    assert await conn.fetch("SELECT tenant FROM notes") == []
    await conn.execute("SELECT set_config('app.tenant', $1, false)", str(me))
    for n in range(10):
        assert tuple(await conn.fetchrow("SELECT tenant, $1::int FROM notes", n)) == (str(me), n)


async def leaves_its_lock_to_the_reset(conn, me):
    assert await conn.fetchval("SELECT pg_try_advisory_lock($1)", me)
    held = "SELECT array_agg(objid::int) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"
    assert await conn.fetchval(held) == [me]


async def uses_cursors_batches_and_copy(conn, me):
    async with conn.transaction():
        await conn.execute("CREATE TEMP TABLE scratch (n int) ON COMMIT DROP")
        await conn.executemany("INSERT INTO scratch VALUES ($1)", [(me,)] * 60)
        await conn.copy_records_to_table("scratch", records=[(me,)] * 60)
        assert [row["n"] async for row in conn.cursor("SELECT n FROM scratch")] == [me] * 120


async def prepares_again_after_a_migration(conn, me):
    await conn.execute(f"CREATE TABLE evolving_{me} AS SELECT 1 AS a")
    read = f"SELECT * FROM evolving_{me}"
    assert tuple(await conn.fetchrow(read)) == (1,)
    await conn.execute(f"ALTER TABLE evolving_{me} ADD b int DEFAULT 2")
    assert tuple(await conn.fetchrow(read)) == (1, 2)
    await conn.execute(f"DROP TABLE evolving_{me}")


async def listens(conn, me):
    heard = asyncio.Queue()

    def listener(_conn, _pid, _channel, payload):
        heard.put_nowait(payload)

    await conn.add_listener(f"news_{me}", listener)
    await conn.execute("SELECT pg_notify($1, 'hello')", f"news_{me}")
    assert await heard.get() == "hello"
    await conn.remove_listener(f"news_{me}", listener)


async def main():
    async with asyncpg.create_pool() as pool:

        async def borrow(part, me):
            async with pool.acquire() as conn:
                await part(conn, me)

        for part in (
            starts_clean_and_caches_statements,
            leaves_its_lock_to_the_reset,
            uses_cursors_batches_and_copy,
            prepares_again_after_a_migration,
            listens,
        ):
            for _ in range(3):
                await asyncio.gather(*(borrow(part, me) for me in range(CLIENTS)))
            print(part.__name__)
    print("done")


asyncio.run(main())
