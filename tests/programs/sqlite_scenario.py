"""The session of sqlite_scenario.c, through Python's own driver."""

import sqlite3

db = sqlite3.connect(":memory:")
db.execute("create table item(id integer primary key, name text, data blob)")
rows = [(1, "żółw", b"\0\xff"), (2, None, b"\0\xff"), (3, "c", b"\0\xff")]
db.executemany("insert into item values (?, ?, ?)", rows)
db.commit()
assert db.execute("select id, name, data from item").fetchall() == rows
db.execute("delete from item")
db.rollback()
db.isolation_level = None
try:
    db.execute("insert into item(id) values (1)")
except sqlite3.IntegrityError as error:
    print(error)
db.close()
