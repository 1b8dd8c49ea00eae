"""The driver scenario. The argument is the driver's module."""

import importlib
import os
import sys

ROWS = [(1, "żółw", b"\0\xff"), (2, None, b"\0\xff"), (3, "c", b"\0\xff")]
CREATE = "create table item(id integer primary key, name text, data {})"
SELECT = "select id, name, data from item order by id"
DUPLICATE = "insert into item(id) values (1)"
HAS_TLS = "DB_TLS" in os.environ


def mysql_login():
    names = {"host": "HOST", "user": "USER", "password": "PASSWORD", "database": "NAME"}
    login = {key: os.environ[f"DB_{name}"] for key, name in names.items()}
    login["port"] = int(os.environ["DB_PORT"])
    if HAS_TLS:
        return login | {"ssl_ca": os.environ["DB_CERTIFICATE"]}
    return login | {"ssl_disabled": True}


def through_db_api(name):
    if name == "mysql.connector":
        # It needs its own OpenSSL, and falls back to pure Python if the system's is loaded first.
        importlib.import_module("_mysql_connector")
    driver = importlib.import_module(name)
    is_postgresql = name.startswith("psycopg")
    connection = driver.connect(**({} if is_postgresql else mysql_login()))
    cursor = connection.cursor(
        **({"prepared": True} if name == "mysql.connector" else {})
    )
    cursor.execute(CREATE.format("bytea" if is_postgresql else "blob"))
    connection.commit()
    cursor.executemany("insert into item values (%s, %s, %s)", ROWS)
    connection.commit()
    cursor = connection.cursor()
    cursor.execute(SELECT)
    rows = cursor.fetchall()
    cursor.execute("delete from item")
    connection.rollback()
    try:
        cursor.execute(DUPLICATE)
    except driver.IntegrityError:
        connection.close()
        return rows


async def through_asyncpg():
    asyncpg = importlib.import_module("asyncpg")
    connection = await asyncpg.connect()
    await connection.execute(CREATE.format("bytea"))
    async with connection.transaction():
        await connection.executemany("insert into item values ($1, $2, $3)", ROWS)
    rows = await connection.fetch(SELECT)
    transaction = connection.transaction()
    await transaction.start()
    await connection.execute("delete from item")
    await transaction.rollback()
    try:
        await connection.execute(DUPLICATE)
    except asyncpg.UniqueViolationError:
        await connection.close()
        return rows


name = sys.argv[1]
if name == "asyncpg":
    fetched = importlib.import_module("asyncio").run(through_asyncpg())
else:
    fetched = through_db_api(name)
assert [(row[0], row[1], bytes(row[2])) for row in fetched] == ROWS
print(len(fetched), "rows")
