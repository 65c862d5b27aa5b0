#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# build-deb.sh [KERNEL]: builds the Debian packages into build/deb, or RMP_DEB_DIR, and prints their
# paths. KERNEL is as for scripts/module.sh. RMP_DEB_REVISION follows the version, and is 1 if unset.
# shellcheck source=packaging/lib.sh
. "$(dirname "$0")/lib.sh"
[ $# -le 1 ] || die "usage: make deb [KERNEL=RELEASE]"
out=$(realpath -m "${RMP_DEB_DIR:-$PROJECT/build/deb}")
revision=${RMP_DEB_REVISION:-1}
check_revision RMP_DEB_REVISION "$revision"
enter_scratch

multiarch=$(in_package_root dpkg-architecture --query DEB_HOST_MULTIARCH)
release=$(cd "$PROJECT" && packaging/stage.sh "$SCRATCH/rmp/files" "lib/$multiarch" "$@")
kernel_package=$(tr 'A-Z_~' 'a-z--' <<<"$release")

cp -r "$PROJECT/packaging/debian" rmp/
sed 's/^$/./; s/^/ /' "$PROJECT/LICENSE-MIT" >>rmp/debian/copyright
fill_in REVISION="$revision" KERNEL="$release" KERNEL_PACKAGE="$kernel_package" DATE="$(date -R)" \
    MAINTAINER="${DEBFULLNAME:-The rmp maintainers} <${DEBEMAIL:-rmp@example.org}>" \
    -- rmp/debian/{changelog,control,*.post*}
for file in rmp/debian/rmp-modules.*; do mv "$file" "${file%.*}-$kernel_package.${file##*.}"; done

logged deb in_package_root env -C rmp dpkg-buildpackage --build=binary --no-sign --no-pre-clean
# The tag is for uploads to Debian.
in_package_root lintian --allow-root --fail-on error --suppress-tags initial-upload-closes-no-bugs ./*.changes >&2 ||
    die "lintian found errors"

mkdir -p "$out"
for package in *.deb; do
    rm -f "$out/${package%%_*}"_*.deb
    cp "$package" "$out"
    echo "$out/$package"
done
