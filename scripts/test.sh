#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# test.sh [lint | soak SEEDS [SCENARIO...]]: runs every step, even after one has failed, and adds up the results.
# KERNELS picks parts of the soak.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
cd "$PROJECT"

SOAK_PARTS="simulator long 6.12 6.1 6.12-arm64 7.2 7.3 debug"
passed=0 failed=0 failures=()
log=$(mktemp)
trap 'rm -f "$log"' EXIT

# step NAME COMMAND...: counts as the tests that it reports, or else as one.
step() {
    local name=$1 started=$SECONDS status=0 good bad
    shift
    printf '\n== %s\n' "$name"
    "$@" 2>&1 | tee "$log" || status=$?
    read -r good bad < <(awk '/^test result: / { good += $4; bad += $6 } END { print good + 0, bad + 0 }' "$log")
    if [ $status != 0 ]; then
        failures+=("$name")
        bad=$((bad ? bad : 1))
    elif [ "$good" = 0 ]; then
        good=1
    fi
    passed=$((passed + good)) failed=$((failed + bad))
    printf '== %s: %d s\n' "$name" $((SECONDS - started))
}

sources() { find . \( -name target -o -name build -o -name .git \) -prune -o -type f "$@" -print0; }
check_format() { sources -name '*.rs' | xargs -0 rustfmt --check; }
check_shell() { sources \( -name '*.sh' -o -perm -u+x \) | xargs -0 grep -lZE '^#(!.*sh$| shellcheck shell)' | xargs -0 shellcheck -x; }
check_alerts() { scripts/promtool.sh check rules packaging/alerts.yml && scripts/promtool.sh test rules tests/alerts.yml; }

lint_programs() {
    step rustfmt check_format
    step shellcheck check_shell
    step clippy cargo clippy --quiet --workspace --all-targets -- -D warnings
    step "alert rules" check_alerts
}
lint_module() {
    step "clippy on the module" scripts/module.sh --clippy 7.3
    step "the module's use of the stack" scripts/check-stack.sh 7.3
    step "clippy on the self-contained build" scripts/module.sh --clippy --self-contained 6.12
    step "the self-contained build's use of the stack" scripts/check-stack.sh --self-contained 6.12
}

# in_part KERNEL ARGUMENT...: runs tests/run as the soak's part for that kernel does.
in_part() {
    local set=--short build='' slowdown=1 kernel=$1
    case $1 in
    long) set=--long kernel=7.3 ;;
    6.1 | 6.12) set=--soak ;;
    6.12-arm64) slowdown=2 ;;
    7.2 | 7.3) build=self-contained ;;
    debug) set=--soak slowdown=6 ;;
    *) die "KERNELS takes any of: $SOAK_PARTS; not $1" ;;
    esac
    RMP_KERNEL=$kernel RMP_BUILD=$build RMP_SLOWDOWN=${RMP_SLOWDOWN:-$slowdown} tests/run $set "${@:2}"
}

# soak SEEDS [SCENARIO...]: each part runs those of the named scenarios and topics that it has.
soak() {
    local seeds=$1 part parts name names offered
    local -A chosen=()
    shift
    read -ra parts <<<"${KERNELS:-$SOAK_PARTS}"
    for part in "${parts[@]}"; do
        chosen[$part]=
        [ "$part" = simulator ] || chosen[$part]=$(in_part "$part" --list)
    done
    offered=$(printf '%s\n' "${chosen[@]}")
    for name in "$@"; do
        [ -n "$(named "$name" <<<"$offered")" ] || die "no part of this soak (${parts[*]}) has a scenario or topic $name"
    done
    for part in "${parts[@]}"; do
        mapfile -t names < <(named "$@" <<<"${chosen[$part]}")
        if [ "$part" = simulator ]; then
            step simulator cargo run --quiet --profile sim -p rmp_sim -- soak "$seeds"
        elif [ ${#names[@]} -gt 0 ]; then
            step "guest scenarios on kernel $part" in_part "$part" "${names[@]}"
        fi
    done
}

# named [NAME...]: keeps the lines of TOPIC/NAME that are meant, which without a name is all.
named() { awk -F/ -v names=" $* " 'names == "  " || index(names, " " $0 " ") || index(names, " " $1 " ") || index(names, " " $2 " ")'; }

command -v cargo >/dev/null || die "cargo is not on PATH; install Rust with rustup first"
{ cargo fmt --version && cargo clippy --version; } >/dev/null 2>&1 || rustup component add rustfmt clippy
scripts/host-packages.sh build-essential shellcheck librdmacm1

case ${1:-all} in
lint)
    lint_programs
    lint_module
    ;;
soak) soak "${@:2}" ;;
all)
    scripts/setup.sh "${RMP_KERNEL:-7.3}" 6.12 &
    setup=$!
    # If this fails, the scenarios that need it say why.
    scripts/released.sh 7.3 >/dev/null &
    lint_programs
    # No timed test should share the CPUs with the set-up.
    cargo test --quiet --workspace --exclude rmp_sim --no-run || :
    cargo test --quiet --profile sim -p rmp_sim --no-run || :
    wait $setup || die "the set-up failed"
    wait
    lint_module
    step "unit and property tests" cargo test --quiet --workspace --exclude rmp_sim --no-fail-fast
    step simulator cargo test --quiet --profile sim -p rmp_sim
    step "kernels that it cannot be built for" tests/odd-kernels.sh
    step "guest scenarios" tests/run
    step "the short set on kernel 6.12" env RMP_KERNEL=6.12 tests/run --short
    ;;
*) die "usage: test.sh [lint | soak SEEDS [SCENARIO...]]" ;;
esac

printf '\n'
for name in "${failures[@]}"; do echo "FAILED: $name"; done
echo "Took $((SECONDS / 60)) min $((SECONDS % 60)) s."
echo "$passed passed, $failed failed"
[ $failed = 0 ]
