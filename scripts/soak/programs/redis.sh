#!/bin/sh
# Serves a benchmark on loopback, saves from a forked child, and prints what the data came to.
set -eu
port=$(python3 -c 'import socket; s = socket.create_server(("127.0.0.1", 0)); print(s.getsockname()[1])')
ask() { redis-cli -h 127.0.0.1 -p "$port" "$@"; }
rm -f dump.rdb
redis-server --bind 127.0.0.1 --port "$port" --save '' --enable-debug-command yes >server.log &
until ask ping >/dev/null 2>&1; do sleep 0.1; done
redis-benchmark -h 127.0.0.1 -p "$port" -n 20000 -t incr,lpush,sadd >/dev/null
ask bgsave
while ask info persistence | grep -q 'rdb_bgsave_in_progress:1'; do sleep 0.1; done
ask info | grep -E 'rdb_last_bgsave_status|mem_allocator'
ask get counter:__rand_int__
ask llen mylist
ask shutdown nosave
wait "$!"
