#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# build.sh [KERNEL]: builds the Debian packages into build/deb, or RMP_DEB_DIR, and prints their
# paths. KERNEL is as for scripts/module.sh. RMP_DEB_REVISION follows the version, and is 1 if unset.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../scripts/lib.sh"
[ $# -le 1 ] || die "usage: make deb [KERNEL=RELEASE]"
out=$(realpath -m "${RMP_DEB_DIR:-$PROJECT/build/deb}")
cd "$PROJECT"
umask 022

kernel=${1:-}
if [ -z "$kernel" ] && ! grep -qsx CONFIG_RUST=y "/boot/config-$(uname -r)"; then
    kernel=7.3
    say "the running kernel has no Rust, so the prebuilt module is for Debian's $kernel; KERNEL names another"
fi
scripts/host-packages.sh build-essential
module=$(scripts/module.sh ${kernel:+"$kernel"})
kernel=$(basename "${module%/*}")
kernel_package=$(tr 'A-Z_~' 'a-z--' <<<"$kernel")
version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
programs=$(realpath -m "${CARGO_TARGET_DIR:-target}/release")
arch=$(dpkg --print-architecture)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
scripts/programs.sh manuals "$work/manuals"
mkdir -p "$out" "$work/debian"
touch "$work/debian/control"

# These fill the package whose files are in $root.
put() { install -Dm644 "$1" "$root/$2"; }
put_in() { install -Dm644 -t "$root/$1" "${@:2}"; }
fill_in() {
    sed -i "s/@VERSION@/$version/g; s/@ARCH@/$arch/; s/@LIBRARIES@/$libraries/
        s/@KERNEL@/$kernel/g; s/@KERNEL_PACKAGE@/$kernel_package/" "$@"
}
put_program() {
    install -Ds "$programs/$1" "$root/usr/sbin/$1"
    libraries=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/sbin/$1" | sed 's/^shlibs:Depends=//')
    put_in usr/share/man/man8 "$work/manuals/$1"*.8
    gzip -9n "$root"/usr/share/man/man8/*
    put "$work/manuals/$1.bash" "usr/share/bash-completion/completions/$1"
    put_in usr/share/zsh/vendor-completions "$work/manuals/_$1"
    put_in usr/share/fish/vendor_completions.d "$work/manuals/$1.fish"
}

files_of_rmpctl() {
    put_program rmpctl
    put_in usr/lib/systemd/system packaging/client/*.service
    put_in usr/lib/udev/rules.d packaging/client/*.rules
    install -Dt "$root/usr/libexec/rmp" packaging/client/make-room
    put_in usr/share/doc/rmpctl docs/*.md
    put_in usr/share/doc/rmpctl/examples packaging/examples/swap.toml packaging/alerts.yml
    mkdir -p "$root/etc/rmp/devices"
}

files_of_rmp-server() {
    put_program rmp_server
    put_in usr/lib/systemd/system packaging/donor/*.service
    put packaging/donor/sysusers.conf usr/lib/sysusers.d/rmp-server.conf
    put packaging/donor/needrestart.conf etc/needrestart/conf.d/rmp-server.conf
    put_in usr/share/doc/rmp-server/examples packaging/examples/server.toml
}

files_of_rmp-modules() {
    put_in "usr/lib/modules/$kernel/updates" "$module"
    strip --strip-debug "$root/usr/lib/modules/$kernel/updates/rmp_blk.ko"
}

files_of_rmp-dkms() {
    local source=usr/src/rmp-$version crates file
    read -ra crates < <(sed -n 's/^shared-crates := //p' Kbuild)
    while read -r file; do
        put "$file" "$source/$file"
    done < <(find Kbuild rmp_blk "${crates[@]/%//src}" -name Kbuild -o -name '*.rs' -o -name '*.[ch]')
    install -Dt "$root/$source/scripts" packaging/dkms/dkms-build.sh scripts/{check-kernel,rust-metadata}.sh
    put_in "$source" packaging/dkms/dkms.conf
    fill_in "$root/$source/dkms.conf"
}

for package in rmpctl rmp-server rmp-modules rmp-dkms; do
    root=$work/$package libraries=
    install -Dt "$root/DEBIAN" "packaging/debian/$package"/*
    "files_of_$package"
    fill_in "$root"/DEBIAN/*
    name=$(sed -n 's/^Package: //p' "$root/DEBIAN/control")
    put <(cat packaging/debian/copyright; sed 's/^$/./; s/^/ /' LICENSE-MIT) "usr/share/doc/$name/copyright"
    (cd "$root" && find usr -type f -exec md5sum {} + | sort -k2 >DEBIAN/md5sums)
    cat >>"$root/DEBIAN/control" <<END
Source: rmp
Version: $version-${RMP_DEB_REVISION:-1}
Maintainer: ${DEBFULLNAME:-rmp} <${DEBEMAIL:-root@localhost}>
Section: admin
Priority: optional
Installed-Size: $(du -sk "$root/usr" | cut -f1)
END
    find "$root/DEBIAN" -type f ! -name 'p*' -exec chmod 644 {} +
    rm -f "$out/$name"_*.deb
    dpkg-deb --root-owner-group -Zgzip --build "$root" "$out" >/dev/null
    echo "$out/$name"_*.deb
done
