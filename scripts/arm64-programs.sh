#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# Cross-builds the programs that guests run into build/arm64/programs. It uses Debian's compilers, in
# a root of their own, as the build root's rustc is too old for the programs and must stay so.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
cd "$PROJECT"

BUILD_ROOT=$CACHE/cross-root
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
packages=(gcc libc6-dev gcc-aarch64-linux-gnu libc6-dev-arm64-cross)
backports=(rustc cargo libstd-rust-dev:arm64)
programs=(rmpctl rmp_server guest-agent hint-example)
target=aarch64-unknown-linux-gnu
out=build/arm64

make_root() {
    # shellcheck disable=SC2016 # the inner shell expands this
    debian_root "$BUILD_ROOT" "${packages[@]}" && in_build_root sh -ec '
        sed -n "s/ trixie main.*/ trixie-backports main/p" /etc/apt/sources.list | sed -n 1p \
            >/etc/apt/sources.list.d/backports.list
        dpkg --add-architecture arm64
        apt-get update
        DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends -t trixie-backports "$@"
    ' sh "${backports[@]}"
}

lock cross-root
if ! is_current "$BUILD_ROOT" "${packages[*]} ${backports[*]}"; then
    scripts/host-packages.sh mmdebstrap debian-archive-keyring
    say "making a root with compilers for arm64 in $BUILD_ROOT (once; about 2 minutes)"
    logged cross-root make_root
    mark_current "$BUILD_ROOT" "${packages[*]} ${backports[*]}"
fi

# Only the host's cargo knows how this machine reaches its registry.
mkdir -p $out/programs
if ! is_current $out/crates "$(cksum <Cargo.lock)"; then
    say "building the programs for arm64 (about 3 minutes the first time)"
    logged cross-crates cargo vendor --locked --respect-source-config $out/crates
    mark_current $out/crates "$(cksum <Cargo.lock)"
fi

for workload in tests/workloads/src/bin/*; do programs+=("$(basename "$workload" .rs)"); done
# The root runs as root, so hand the results back even after a failure.
trap 'as_root chown -R "$(id -u):$(id -g)" $out' EXIT
in_build_root env -C /src cargo build --quiet --frozen --release --target $target --target-dir $out/target \
    --config 'source.crates-io.replace-with="copied"' --config "source.copied.directory='$out/crates'" \
    --config "target.$target.linker='aarch64-linux-gnu-gcc'" "${programs[@]/#/--bin=}" >&2
(cd $out/target/$target/release && cp -u "${programs[@]}" "$PROJECT/$out/programs")
