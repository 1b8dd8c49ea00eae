"""Two wheels that each bring a libpq of their own, in use at once. One stores into a fetched value."""

import ctypes

import psycopg
import psycopg2

old, new = psycopg2.connect().cursor(), psycopg.connect().cursor()
old.execute("select 'old'")
new.execute("select 'new'")

# As psycopg does, this goes through the structure: its rows, the first row, the first value.
place = new.pgresult.pgresult_ptr
for offset in (16, 0, 8):
    place = ctypes.c_size_t.from_address(place + offset).value
ctypes.memset(place, ord("N"), 1)
print(
    old.fetchone()[0],
    new.fetchone()[0],
    psycopg2.__libpq_version__ != psycopg.pq.version(),
)
