"""Calls the non-blocking functions of the libmysqlclient that Oracle's Python connector holds."""

import ctypes
import os
from ctypes import byref, c_ulong, c_void_p

import _mysql_connector

NOT_READY, NO_MORE_RESULTS, MULTI_STATEMENTS = 1, 3, 1 << 16
os.environ["LIBMYSQL_PLUGIN_DIR"] = os.environ["PYTHONPATH"] + "/mysql/vendor/plugin"
library = ctypes.CDLL(_mysql_connector.__file__)
library.mysql_init.restype = library.mysql_use_result.restype = c_void_p


def finish(name, *arguments):
    while (
        status := getattr(library, f"mysql_{name}_nonblocking")(*arguments)
    ) == NOT_READY:
        pass
    return status


def query(text):
    return finish("real_query", mysql, text, c_ulong(len(text)))


mysql, result, row = c_void_p(library.mysql_init(None)), c_void_p(), c_void_p()
login = [
    os.environb[b"DB_" + name] for name in (b"HOST", b"USER", b"PASSWORD", b"NAME")
]
port = int(os.environ["DB_PORT"])
assert finish("real_connect", mysql, *login, port, None, c_ulong(MULTI_STATEMENTS)) == 0
query(b"begin; select sleep(0.02); select 1 union select 2")
finish("next_result", mysql)
finish("store_result", mysql, byref(result))
finish("free_result", result)
finish("next_result", mysql)
result = c_void_p(library.mysql_use_result(mysql))
while finish("fetch_row", result, byref(row)) == 0 and row:
    pass
finish("free_result", result)
assert finish("next_result", mysql) == NO_MORE_RESULTS
query(b"select nothing")
library.mysql_close(mysql)
