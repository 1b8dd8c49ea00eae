#!/bin/bash
# Runs a throwaway PostgreSQL or MariaDB on loopback and on a Unix socket, with TLS on offer.
#
#   scripts/database.sh postgresql|mariadb COMMAND...   for as long as the command runs
#   scripts/database.sh postgresql|mariadb              until standard input ends
#
# The command gets the DB_* variables that the second form prints, and those that libpq or the MariaDB
# client reads. Everything lies in a temporary folder, which is removed at the end. No root is needed;
# `scripts/setup.sh databases` installs the servers.
set -euo pipefail

readonly user=memwatch password=throwaway-s3cret database=memwatch
server=
as_owner=()

fail() {
  echo "database: $*" >&2
  if [[ -s ${folder:-}/server.log ]]; then tail -n 20 "$folder/server.log" >&2; fi
  exit 125
}

# Prints the last of the paths that can be run, so the newest version.
find_program() {
  local path found=
  for path in "$@"; do
    if [[ -x $path ]]; then found=$path; fi
  done
  [[ $found ]] || fail "$system is not installed; run scripts/setup.sh databases"
  echo "$found"
}

# Runs a step of the set-up as the folder's owner, with its output in the log.
step() {
  "${as_owner[@]}" "$@" >>"$folder/server.log" 2>&1 </dev/null || fail "$1 failed"
}

# The server gets a session of its own, so that Ctrl-C reaches only the command and this script.
serve() {
  setsid "${as_owner[@]}" "$@" >>"$folder/server.log" 2>&1 </dev/null &
  server=$!
}

create_postgresql() {
  programs=$(dirname "$(find_program /usr/lib/postgresql/*/bin/initdb)")
  echo "$password" >"$folder/password"
  step "$programs/initdb" --pgdata="$folder/data" --no-sync --encoding=UTF8 --locale=C.UTF-8 \
    --username="$user" --pwfile="$folder/password" --auth=scram-sha-256
  "${as_owner[@]}" "$programs/postgres" --single -F -D "$folder/data" postgres \
    <<<"create database $database" >>"$folder/server.log" 2>&1 || fail "cannot create the database"
}

start_postgresql() {
  socket=$folder/.s.PGSQL.$port
  serve "$programs/postgres" -D "$folder/data" -h 127.0.0.1 -p "$port" -k "$folder" -F \
    -c ssl=on -c ssl_cert_file="$folder/server.crt" -c ssl_key_file="$folder/server.key" \
    -c shared_buffers=32MB -c dynamic_shared_memory_type=mmap -c max_prepared_transactions=10 \
    -c log_line_prefix='%d|%p|'
}

is_ready_postgresql() {
  grep -qs '^ready' "$folder/data/postmaster.pid"
}

create_mariadb() {
  programs=$(dirname "$(find_program /usr/sbin/mariadbd)")
  settings=(--no-defaults --datadir="$folder/data" --tmpdir="$folder" --skip-name-resolve
    --innodb-log-file-size=8M --innodb-buffer-pool-size=32M --innodb-flush-log-at-trx-commit=0
    --innodb-use-native-aio=0 --debug-no-sync --character-set-server=utf8mb4)
  step mariadb-install-db "${settings[@]}" --skip-test-db
  cat >"$folder/init.sql" <<SQL
create database if not exists $database;
grant all on *.* to '$user'@'%' identified by '$password' with grant option;
SQL
}

start_mariadb() {
  socket=$folder/mariadb.sock
  serve "$programs/mariadbd" "${settings[@]}" --bind-address=127.0.0.1 --port="$port" \
    --socket="$socket" --pid-file="$folder/mariadb.pid" --init-file="$folder/init.sql" \
    --ssl-cert="$folder/server.crt" --ssl-key="$folder/server.key" \
    --max-allowed-packet=64M --general-log-file="$folder/general.log"
}

is_ready_mariadb() {
  grep -q 'ready for connections' "$folder/server.log"
}

# A server whose port is taken ends at once, and another port is tried.
start_on_free_port() {
  local deadline=$((SECONDS + 120))
  for _ in {1..5}; do
    port=$((20000 + RANDOM % 12000))
    "start_$system"
    while kill -0 "$server" 2>/dev/null; do
      if "is_ready_$system"; then return; fi
      ((SECONDS < deadline)) || fail "$system did not get ready within two minutes"
      sleep 0.05
    done
    server=
  done
  fail "$system did not start"
}

clean_up() {
  if [[ $server ]]; then
    # The data is not worth a clean shutdown, but PostgreSQL must stop its own children.
    if [[ $system == postgresql ]]; then kill -QUIT "$server"; else kill -KILL "$server"; fi || true
    wait "$server" || true
  fi 2>/dev/null
  rm -rf "$folder"
}

system=${1:-}
[[ $system == postgresql || $system == mariadb ]] ||
  fail "expected postgresql or mariadb, then perhaps a command; got '$system'"
shift

# Not under TMPDIR: the path of a socket must be short, and within reach of the server's user.
folder=$(mktemp -d "/tmp/memwatch-$system.XXXXXX")
trap clean_up EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM
chmod 755 "$folder"
if ((EUID == 0)); then
  # Neither server runs as root.
  as_owner=(setpriv --reuid=65534 --regid=65534 --clear-groups)
  chown 65534:65534 "$folder"
fi

pushd "$folder" >/dev/null
mask=$(umask)
umask 022
step openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 30 \
  -subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1 -keyout server.key -out server.crt
"create_$system"
start_on_free_port
umask "$mask"
popd >/dev/null

variables=(DB_HOST=127.0.0.1 DB_PORT="$port" DB_SOCKET="$socket" DB_USER="$user" DB_PASSWORD="$password"
  DB_NAME="$database" DB_CERTIFICATE="$folder/server.crt" DB_FOLDER="$folder")
if (($# == 0)); then
  printf '%s\n' "${variables[@]}" ''
  while read -r; do :; done
elif [[ $system == postgresql ]]; then
  env "${variables[@]}" PGHOST=127.0.0.1 PGPORT="$port" PGUSER="$user" PGPASSWORD="$password" \
    PGDATABASE="$database" "$@"
else
  env "${variables[@]}" MYSQL_HOST=127.0.0.1 MYSQL_TCP_PORT="$port" MYSQL_UNIX_PORT="$socket" \
    MYSQL_PWD="$password" "$@"
fi
