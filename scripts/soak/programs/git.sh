#!/bin/sh
# A short history with fixed dates, so that its hashes repeat.
set -eu
export GIT_AUTHOR_DATE='2020-01-01T00:00Z' GIT_COMMITTER_DATE='2020-01-01T00:00Z' GIT_CONFIG_GLOBAL=/dev/null
rm -rf repository copy
git init -q -b main repository
cd repository
git config user.name soak
git config user.email soak@localhost
for step in 1 2 3 4 5; do
  seq "$step" 3 900 >"file$((step % 2))"
  git add .
  git commit -q -m "Step $step"
done
git gc -q
git clone -q --no-local . ../copy
git -C ../copy log --stat
git grep -c 99
