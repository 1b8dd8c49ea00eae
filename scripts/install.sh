#!/bin/bash
# Puts built programs, and all that goes with them, under a prefix; or takes them away again.
# Usage: scripts/install.sh install BUILD_FOLDER PREFIX
#        scripts/install.sh uninstall PREFIX
set -euo pipefail
source=$(dirname "$0")/..
programs=(memwatch memwatch-run)

completion_file() {
  case $1 in
  bash) echo "share/bash-completion/completions/$2" ;;
  zsh) echo "share/zsh/site-functions/_$2" ;;
  fish) echo "share/fish/vendor_completions.d/$2.fish" ;;
  esac
}

install_all() {
  local build=$1 prefix=$2 program shell
  umask 022
  generate() { "$build/memwatch" generate "${@:2}" | install -D -m 644 /dev/stdin "$prefix/$1"; }
  for program in "${programs[@]}"; do
    install -D -m 755 -t "$prefix/bin" "$build/$program"
    for shell in bash zsh fish; do
      generate "$(completion_file "$shell" "$program")" "$shell" --for "$program"
    done
  done
  install -D -m 644 -t "$prefix/lib" "$build/libmemwatch.so"
  install -D -m 644 -t "$prefix/include" "$source/preload/include/memwatch.h"
  generate share/man/man1/memwatch.1 man
  ln -sf memwatch.1 "$prefix/share/man/man1/memwatch-run.1"
  (cd "$source" && find . -maxdepth 1 \( -name 'README.md' -o -name 'LICENSE-*' \) && find docs -type f) |
    while IFS= read -r file; do
      install -D -m 644 "$source/$file" "$prefix/share/doc/memwatch/$file"
    done
}

uninstall_all() {
  local prefix=$1 program shell
  for program in "${programs[@]}"; do
    rm -f "$prefix/bin/$program" "$prefix/share/man/man1/$program.1"
    for shell in bash zsh fish; do
      rm -f "$prefix/$(completion_file "$shell" "$program")"
    done
  done
  rm -f "$prefix/lib/libmemwatch.so" "$prefix/include/memwatch.h"
  rm -rf "$prefix/share/doc/memwatch"
}

case ${1:-}:$# in
install:3) install_all "$2" "$3" ;;
uninstall:2) uninstall_all "$2" ;;
*)
  echo "usage: $0 install BUILD_FOLDER PREFIX, or $0 uninstall PREFIX" >&2
  exit 2
  ;;
esac
