#!/bin/bash
# Installs the last commit in each way, deletes the checkout with its target/, and runs the README's
# first example with each. It needs no root, and changes nothing outside a temporary folder and cargo's cache.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

fail() {
  echo "check-install: $*" >&2
  exit 1
}

# The first line of code that starts the launcher.
example=$(awk '
  /^```/ { inside = !inside; next }
  inside && sub(/^(\$ )?memwatch-run /, "memwatch-run ") { print; exit }
' README.md)
[[ $example ]] || fail "README.md has no example that starts with memwatch-run"

git clone --quiet . "$work/checkout"
cd "$work/checkout"
# One folder for all builds, so that each dependency is compiled once where cargo allows.
export CARGO_TARGET_DIR=$work/checkout/target
make install PREFIX="$work/make"
make install DESTDIR="$work/staged" PREFIX=/opt/memwatch
make dist
mkdir "$work/tarball"
tar -C "$work/tarball" --strip-components=1 -xf target/dist/*.tar.gz
dpkg-deb --extract target/dist/*.deb "$work/deb"
cargo install --locked --root "$work/cargo-path" --path .
cargo install --locked --root "$work/cargo-git" --git "file://$PWD"
cd "$work"
rm -rf checkout

for prefix in make staged/opt/memwatch tarball deb/usr cargo-path cargo-git; do
  home=$(mktemp -d -p "$work")
  installed() { (cd "$home" && env -i HOME="$home" PATH="$work/$prefix/bin:/usr/bin:/bin" bash -ec "$1"); }
  installed "$example" || fail "$prefix: the example failed: $example"
  grep -Eq '"type":"(write|sql.execute)"' "$home"/memwatch-events/latest/events-*.jsonl ||
    fail "$prefix: the example logged nothing"
  # shellcheck disable=SC2016 # The inner shell expands it.
  installed 'LD_PRELOAD=$(memwatch lib-path) MEMWATCH_OUTPUT=bare MEMWATCH_WATCH=line_number bash -c :'
  grep -q '"type":"write"' "$home"/bare/latest/events-*.jsonl || fail "$prefix: bare LD_PRELOAD logged nothing"
  echo "check-install: $prefix works"
done
