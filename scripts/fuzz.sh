#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# fuzz.sh SECONDS [TARGET...]: runs the fuzz targets side by side, and says how far each got.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
cd "$PROJECT"

seconds=${1:?usage: fuzz.sh SECONDS [TARGET...]}
shift
[[ $seconds =~ ^[1-9][0-9]*$ ]] || die "'$seconds' is not a number of seconds"
scripts/host-packages.sh build-essential
PATH=$PATH:$CACHE/cargo-fuzz/bin
if ! command -v cargo-fuzz >/dev/null; then
    say "building cargo-fuzz (once; about a minute)"
    logged cargo-fuzz cargo install --locked --debug --root "$CACHE/cargo-fuzz" cargo-fuzz
fi

# Sanitizers need a nightly compiler. Debug assertions and overflow checks are on.
options=(--sanitizer none --features libfuzzer --target-dir target/fuzz)
# shellcheck disable=SC2046 # the names are single words
[ $# -gt 0 ] || set -- $(cargo fuzz list)
for target; do cargo fuzz build "${options[@]}" "$target"; done

fuzz() {
    local log=target/fuzz/$1.log TIMEFORMAT='%0U s user and %0S s system CPU time'
    if ! { time cargo fuzz run "${options[@]}" "$1" -- -max_total_time="$seconds" -max_len=2048 \
        -len_control=10 -print_final_stats=1; } >"$log" 2>&1; then
        tail -n 40 "$log" >&2
        die "$1 has found something; the input is in fuzz/artifacts/$1/"
    fi
    say "$1: $(sed -n 's/^stat::number_of_executed_units: *//p' "$log") executions, $(tail -n 1 "$log")"
}

say "fuzzing $* for $seconds s; the logs are in target/fuzz"
jobs=() status=0
for target; do
    fuzz "$target" &
    jobs+=($!)
done
for job in "${jobs[@]}"; do wait "$job" || status=1; done
exit $status
