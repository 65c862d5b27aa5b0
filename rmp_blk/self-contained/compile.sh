#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# compile.sh x86|arm64 FOLDER [clippy]: compiles all of the driver's Rust into FOLDER/rust.o, or
# lints it. It runs in the build root, as it needs that rustc's unstable flags, and no kernel.
set -euo pipefail

arch=$1 out=$2 lint=${3:-}
here=$(cd "$(dirname "$0")" && pwd)
project=$here/../..
library=$(rustc --print sysroot)/lib/rustlib/src/rust/library
export RUSTC_BOOTSTRAP=1 RMP_SHIM_BINDINGS=$out/shim.rs

# The object has every mitigation that a distribution's kernel may need. One that does not need a
# mitigation patches it out, or ignores it.
case $arch in
x86) flags=(--target="$here/x86.json" -Ztune-cpu=generic -Zcf-protection=branch -Zno-jump-tables
    -Zfunction-return=thunk-extern "-Zpatchable-function-entry=16,16") ;;
arm64) flags=(--target=aarch64-unknown-none-softfloat -Zfixed-x18 "-Zbranch-protection=bti,pac-ret") ;;
*) echo "rmp: error: the architecture must be x86 or arm64, not $arch" >&2; exit 1 ;;
esac
flags+=(--edition=2021 --sysroot=/dev/null -L "$out" --out-dir "$out" --cfg MODULE
    --remap-path-prefix "$project/=" --remap-path-prefix "$library/="
    -Copt-level=3 -Coverflow-checks=y -Cdebug-assertions=n -Cpanic=abort -Ccodegen-units=1
    -Cforce-frame-pointers=y -Cforce-unwind-tables=n -Crelocation-model=static
    -Csymbol-mangling-version=v0 -Zfunction-sections=n)

# library NAME SOURCE FLAG...: its code is generated only with the driver's, and only if that uses it.
library() { rustc "${flags[@]}" -Clinker-plugin-lto --crate-type rlib --crate-name "$1" "${@:2}"; }

recipe="$(rustc --version) $(cat "$0" "$here/x86.json" "$here/compiler_builtins.rs" | cksum)"
if [ "$(cat "$out/libraries.stamp" 2>/dev/null)" != "$recipe" ]; then
    library core "$library/core/src/lib.rs" --cap-lints=allow --cfg no_fp_fmt_parse
    library compiler_builtins "$here/compiler_builtins.rs"
    library alloc "$library/alloc/src/lib.rs" --cap-lints=allow --cfg no_global_oom_handling
    echo "$recipe" >"$out/libraries.stamp"
fi

"$here/../shim/bindgen/run.sh" >"$RMP_SHIM_BINDINGS"
# Kbuild gives `no_std` to every crate, so these do not ask for it.
flags+=(-Zcrate-attr=no_std)
library kernel "$here/kernel/lib.rs"
library parity "$project/parity/src/lib.rs"
library rmp_proto "$project/rmp_proto/src/lib.rs"
library rmp_pager "$project/rmp_pager/src/lib.rs" --extern parity --extern rmp_proto
library rmp_link "$project/rmp_link/src/lib.rs" --extern rmp_proto --extern rmp_pager
driver=(--crate-name rmp_blk --crate-type staticlib "$project/rmp_blk/lib.rs"
    "-Zcrate-attr=feature(box_uninit_write,vec_push_within_capacity)"
    --extern kernel --extern parity --extern rmp_proto --extern rmp_pager --extern rmp_link)

if [ -n "$lint" ]; then
    strict=(--emit=metadata="$out/lint.rmeta" -Dwarnings -Dunsafe_op_in_unsafe_fn -Dclippy::undocumented_unsafe_blocks)
    clippy-driver "${flags[@]}" "${strict[@]}" --crate-name kernel --crate-type rlib "$here/kernel/lib.rs"
    clippy-driver "${flags[@]}" "${strict[@]}" "${driver[@]}"
else
    rustc "${flags[@]}" "${driver[@]}" -Clto=fat --emit=obj="$out/rust.o"
fi
