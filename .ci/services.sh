# Sourced by .ci/run. Starts Redis, PostgreSQL and MariaDB on spare loopback ports, exports their URLs, and stops
# them when the shell exits. They are private, so that the machine's own data and passwords play no part.

services=$(mktemp -d)
chmod 755 "$services"
service_pids=()

stop_services() {
  kill "${service_pids[@]}" 2>/dev/null || true
  wait "${service_pids[@]}" 2>/dev/null || true
  rm -rf "$services"
}
trap stop_services EXIT

spare_port() {
  node -e "const s = net.createServer().listen(0, '127.0.0.1', () => { console.log('%s', s.address().port); s.close(); })"
}

# start_service NAME COMMAND…
start_service() {
  "${@:2}" >"$services/$1.log" 2>&1 &
  service_pids+=($!)
}

# await_service NAME COMMAND…: repeats the command until it succeeds, for up to two minutes.
await_service() {
  for _ in {1..240}; do
    if "${@:2}" >/dev/null 2>&1; then return; fi
    sleep 0.5
  done
  echo "$1 did not start:" >&2
  cat "$services/$1.log" >&2
  return 1
}

port=$(spare_port)
start_service redis redis-server --bind 127.0.0.1 --port "$port" --save '' --dir "$services"
await_service redis redis-cli -p "$port" ping
export REDIS_URL="redis://127.0.0.1:$port"

port=$(spare_port)
postgres_bin=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -1)
as_postgres=(setpriv --reuid postgres --regid postgres --init-groups env -C "$services")
install -d -o postgres "$services/postgres"
"${as_postgres[@]}" "$postgres_bin/initdb" -D postgres --auth trust --encoding UTF8 --locale C.UTF-8 --no-sync >/dev/null
start_service postgres "${as_postgres[@]}" "$postgres_bin/postgres" -D postgres -h 127.0.0.1 -p "$port" -k ''
await_service postgres "$postgres_bin/createdb" -h 127.0.0.1 -p "$port" -U postgres test
export POSTGRES_URL="postgres://postgres@127.0.0.1:$port/test"

port=$(spare_port)
# A starting server deletes the temporary tables in its tmpdir, those of other servers too.
install -d -o mysql "$services/tmp"
mariadb_options=(--no-defaults --user=mysql --datadir="$services/mysql" --tmpdir="$services/tmp")
install -d -o mysql "$services/mysql"
mariadb-install-db "${mariadb_options[@]}" --auth-root-authentication-method=normal --skip-test-db >/dev/null
start_service mysql /usr/sbin/mariadbd "${mariadb_options[@]}" --bind-address=127.0.0.1 --port="$port" \
  --socket="$services/mysql/socket" --character-set-server=utf8mb4
await_service mysql mariadb --no-defaults -h 127.0.0.1 -P "$port" -u root -e 'CREATE DATABASE test'
export MYSQL_URL="mysql://root@127.0.0.1:$port/test"
