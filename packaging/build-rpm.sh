#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# build-rpm.sh [KERNEL]: builds the RPM packages into build/rpm, or RMP_RPM_DIR, and prints their
# paths. KERNEL is as for scripts/module.sh. RMP_RPM_RELEASE follows the version, and is 1 if unset.
# shellcheck source=packaging/lib.sh
. "$(dirname "$0")/lib.sh"
[ $# -le 1 ] || die "usage: make rpm [KERNEL=RELEASE]"
out=$(realpath -m "${RMP_RPM_DIR:-$PROJECT/build/rpm}")
revision=${RMP_RPM_RELEASE:-1}
check_revision RMP_RPM_RELEASE "$revision"
enter_scratch

release=$(cd "$PROJECT" && packaging/stage.sh "$SCRATCH/SOURCES/files" lib64 "$@")
cp "$PROJECT"/LICENSE-* SOURCES/
cp "$PROJECT/packaging/rmp.spec" .
fill_in REVISION="$revision" KERNEL="$release" KERNEL_PACKAGE="${release//\~/-}" -- rmp.spec
logged rpm in_package_root rpmbuild -bb --define "_topdir $PWD" rmp.spec

mkdir -p "$out"
for package in RPMS/*/*.rpm; do
    name=$(in_package_root rpm --query --queryformat '%{NAME}' --package "$package")
    rm -f "$out/$name"-[0-9]*.rpm
    cp "$package" "$out"
    echo "$out/${package##*/}"
done
