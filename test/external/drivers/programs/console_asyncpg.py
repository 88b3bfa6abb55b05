import asyncio
import sys

import asyncpg


async def main():
    conn = await asyncpg.connect()
    for _ in range(8):
        tables = {name: await conn.fetch(f"SHOW {name}") for name in sys.argv[1:]}
    print(tables["POOLS"][0]["pool_size"], tables["STATS"][0]["total_query_count"])
    await conn.close()


asyncio.run(main())
