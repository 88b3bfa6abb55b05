import sys

import psycopg
from psycopg.rows import dict_row

with psycopg.connect(autocommit=True, row_factory=dict_row) as conn:
    for _ in range(8):
        tables = {name: conn.execute(f"SHOW {name}").fetchall() for name in sys.argv[1:]}
    print(tables["POOLS"][0]["pool_size"], tables["STATS"][0]["total_query_count"])
