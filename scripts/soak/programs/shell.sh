#!/bin/bash
# Subshells, pipes, jobs and traps.
trap 'echo trapped' USR1
total=0
for ((i = 0; i < 300; i++)); do
  total=$((total + $(echo "$i" | tr -d 0 | wc -c)))
done
kill -USR1 $$
for job in 1 2 3; do (sleep 0.1 && exit "$job") & done
wait "$!"
echo "$total $? $(diff <(seq 3) <(seq 4) | tail -n 1)"
wait
