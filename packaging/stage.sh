#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# stage.sh FOLDER LIBDIR [KERNEL]: builds the files of all packages, lays them out in FOLDER as they
# are installed, with libraries in /usr/LIBDIR, and prints the release of the prebuilt modules.
# KERNEL is as for scripts/module.sh.
# shellcheck source=packaging/lib.sh
. "$(dirname "$0")/lib.sh"
files=$(realpath -m "$1") libdir=$2 kernel=${3:-}
enter_scratch

# The number changes when a program that was built against the older header would break.
soname=librmp_hint.so.0
case $(uname -m) in
x86_64) architecture=x86 default_kernel=6.12 ;;
aarch64) architecture=arm64 default_kernel=6.12-arm64 ;;
*) die "packages can be built only on x86-64 and arm64" ;;
esac

put() { install -Dm644 "$1" "$files/$2"; }
put_in() { install -Dm644 -t "$files/$1" "${@:2}"; }
machine_of() { readelf --file-header "$1" | sed -n 's/^ *Machine: *//p'; }
build_module() { "$PROJECT/scripts/module.sh" --self-contained "$1"; }

build_default_module() {
    [ -e "${KDIR:-/lib/modules/$(uname -r)/build}" ] && build_module "$(uname -r)" && return
    say "the prebuilt modules are for Debian 13's kernel, not the running one; KERNEL names another"
    KDIR='' build_module $default_kernel
}

put_program() {
    install -Ds "$programs/$1" "$files/usr/sbin/$1"
    put_in usr/share/man/man8 manuals/"$1"*.8
    put "manuals/$1.bash" "usr/share/bash-completion/completions/$1"
    put_in usr/share/zsh/vendor-completions "manuals/_$1"
    put_in usr/share/fish/vendor_completions.d "manuals/$1.fish"
}

# put_drop_in FILE LIST...: adds one of packaging/client/drop-ins to each unit in the lists there.
put_drop_in() {
    local folder=$PROJECT/packaging/client/drop-ins unit
    for unit in $(cd "$folder" && grep -hv '^#' "${@:2}"); do
        put "$folder/$1" "usr/lib/systemd/system/$unit.d/50-rmp-$1"
    done
}

put_system_settings() {
    local client=$PROJECT/packaging/client units=$files/usr/lib/systemd/system
    put_drop_in no-swap.conf network.units tunnel.units
    put_drop_in before-swap.conf tunnel.units
    put "$client/drop-ins/init.conf" usr/lib/systemd/system/init.scope.d/50-rmp-no-swap.conf
    mkdir "$units/sysinit.target.wants"
    ln -s ../rmp-reexec.service "$units/sysinit.target.wants"
    install -D "$client/ifup-hook" "$files/etc/network/if-pre-up.d/00-rmp"
    put "$client/initramfs/choose-resume" usr/share/initramfs-tools/conf-hooks.d/rmp
    install -D "$client/initramfs/write-resume" "$files/usr/share/initramfs-tools/hooks/rmp"
}

put_client() {
    put_program rmpctl
    put_in usr/share/man/man5 manuals/rmp-device.toml.5
    put_in usr/lib/systemd/system "$PROJECT"/packaging/client/*.{service,target}
    put_system_settings
    put_in usr/lib/udev/rules.d "$PROJECT"/packaging/client/*.rules
    install -Dt "$files/usr/libexec/rmp" "$PROJECT"/packaging/client/{after-install,make-room}
    put_in usr/share/doc/rmpctl "$PROJECT"/docs/*.md
    put_in usr/share/doc/rmpctl/examples "$PROJECT"/packaging/{examples/swap.toml,alerts.yml}
    mkdir -p "$files/etc/rmp/devices"
}

put_donor() {
    put_program rmp_server
    put_in usr/share/man/man5 manuals/rmp-server.toml.5
    put_in usr/lib/systemd/system "$PROJECT"/packaging/donor/*.service
    put "$PROJECT/packaging/donor/sysusers.conf" usr/lib/sysusers.d/rmp-server.conf
    put "$PROJECT/packaging/donor/needrestart.conf" etc/needrestart/conf.d/rmp-server.conf
    put_in usr/share/doc/rmp-server/examples "$PROJECT/packaging/examples/server.toml"
}

put_modules() {
    put_in "usr/lib/modules/$release/updates" "${module%/*}"/rmp_{blk,rdma}.ko
    strip --strip-debug "$files/usr/lib/modules/$release/updates"/*
}

put_module_source() {
    local source=usr/src/rmp-$VERSION built
    built=$("$PROJECT/scripts/module-source.sh" $architecture)
    put_in "$source" "$PROJECT/packaging/dkms/dkms.conf"
    fill_in -- "$files/$source/dkms.conf"
    cp -rL "$built/." "$files/$source"
    install -Dt "$files/usr/libexec/rmp" "$PROJECT/packaging/dkms/build-modules"
}

put_hints() {
    local libraries=$files/usr/$libdir
    install -Ds "$programs/deps/librmp_hint.so" "$libraries/$soname"
    # Cargo gives no soname. With one, programs could not run against its own folder.
    in_package_root --see "$files" patchelf --set-soname $soname "$libraries/$soname"
    ln -s $soname "$libraries/librmp_hint.so"
    put_in usr/include "$PROJECT/rmp_hint/include/rmp_hint.h"
    put "$PROJECT/rmp_hint/rmp_hint.pc.in" "usr/$libdir/pkgconfig/rmp_hint.pc"
    fill_in LIBDIR="$libdir" -- "$libraries/pkgconfig/rmp_hint.pc"
    put_in usr/share/doc/librmp-hint-dev/examples "$PROJECT/rmp_hint/examples/tour.c"
}

check_c_library() {
    local said
    said=$(in_package_root --see "$files" ldd -r "$files"/usr/sbin/* "$files/usr/$libdir/$soname" 2>&1)
    ! grep -E 'not found|undefined symbol' <<<"$said" >&2 || die "the programs would not run on Debian 12"
}

"$PROJECT/scripts/host-packages.sh" build-essential kmod
if [ -n "$kernel" ]; then module=$(build_module "$kernel"); else module=$(build_default_module); fi
release=$(modinfo -F vermagic "$module" | cut -d' ' -f1)
[ "$(machine_of "$module")" = "$(machine_of /bin/sh)" ] ||
    die "kernel $release is for another architecture, so build its packages on such a machine"
programs=$("$PROJECT/packaging/programs.sh")
"$PROJECT/scripts/programs.sh" manuals "$PWD/manuals"

put_client
put_donor
put_modules
put_module_source
put_hints
check_c_library
echo "$release"
