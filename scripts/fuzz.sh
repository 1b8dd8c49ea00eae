#!/bin/bash
# Fuzzes each wire decoder, both at once. Usage: scripts/fuzz.sh [SECONDS]     The default is ten minutes.
# The corpus, and any input that fails, are left in target/fuzz.
set -euo pipefail
cd "$(dirname "$0")/.."
readonly seconds=${1:-600} folder=$PWD/target/fuzz

# The decoders are safe Rust, so coverage is enough: no sanitizer, and no nightly compiler.
flags=(-Cpasses=sancov-module -Cdebug-assertions -Coverflow-checks)
for option in level=4 inline-8bit-counters pc-table trace-compares; do
  flags+=("-Cllvm-args=-sanitizer-coverage-$option")
done
RUSTFLAGS=${flags[*]} cargo build --locked --release --examples --manifest-path fuzz/Cargo.toml \
  --target x86_64-unknown-linux-gnu --target-dir "$folder"

fuzzers=()
for target in postgres mysql; do
  mkdir -p "$folder/corpus/$target"
  "$folder/x86_64-unknown-linux-gnu/release/examples/$target" -max_total_time="$seconds" -max_len=1024 \
    -timeout=10 -rss_limit_mb=1024 -artifact_prefix="$folder/$target-" "$folder/corpus/$target" 2>"$folder/$target.log" &
  fuzzers+=($!)
done
status=0
for fuzzer in "${fuzzers[@]}"; do wait "$fuzzer" || status=1; done
tail -n $((status ? 30 : 2)) "$folder"/{postgres,mysql}.log
exit $status
