# SPDX-License-Identifier: MIT OR GPL-2.0
# Packs the files that stage.sh has laid out in SOURCES/files. build-rpm.sh fills in the blanks.

%global kernel @KERNEL@
%global modules modules-@KERNEL_PACKAGE@
%global about rmp lets a machine swap to the idle RAM of others, and survive the loss of one.
# The files are stripped already, and the modules' object must keep its symbols.
%global debug_package %{nil}
%global __os_install_post /usr/lib/rpm/brp-compress
%global _build_id_links none

Name: rmp
Version: @VERSION@
Release: @REVISION@
Summary: Swap to the memory of other machines
License: MIT OR GPL-2.0-only
ExclusiveArch: x86_64 aarch64

%description
%{about}

%package -n rmpctl
Summary: Swap to the memory of other machines: the operator's tool
Requires: kmod, util-linux
Requires(post): coreutils
Recommends: iproute
Suggests: rmp-modules

%description -n rmpctl
%{about}
This package has rmpctl, which sets up and watches devices and donors, and the
units that bring swap up at boot. A machine that swaps also needs the module.

%package server
Summary: Swap to the memory of other machines: the donor
Requires: rmpctl >= %{version}-%{release}
Requires(post): /usr/bin/systemd-sysusers
Suggests: librdmacm

%description server
%{about}
This package has the daemon that lends memory. It needs no kernel module.

%package dkms
Summary: Swap to the memory of other machines: module source for DKMS
License: GPL-2.0-only
Provides: rmp-modules
Conflicts: rmp-prebuilt-modules
Requires: dkms >= 3.0.10
Requires(preun): dkms
Recommends: rmpctl

%description dkms
%{about}
This package builds rmp_blk and rmp_rdma for each kernel whose headers are
installed. Their Rust is already compiled, so a C compiler is enough.

%package %{modules}
Summary: Swap to the memory of other machines: prebuilt modules
License: GPL-2.0-only
Provides: rmp-modules, rmp-prebuilt-modules
Requires: kmod
Recommends: rmpctl

%description %{modules}
%{about}
This package has rmp_blk and rmp_rdma, built for Linux %{kernel} alone.

%package -n librmp-hint
Summary: Swap to the memory of other machines: library for hints

%description -n librmp-hint
%{about}
With this library, a program says which memory it will need, so that swap
fetches it in time.

%package -n librmp-hint-devel
Summary: Swap to the memory of other machines: header for hints
Requires: librmp-hint%{?_isa} = %{version}-%{release}

%description -n librmp-hint-devel
%{about}
This package has the C header of rmp_hint, its pkg-config file and an example.

%prep
cp %{_sourcedir}/LICENSE-* .

%install
cp -a %{_sourcedir}/files/. %{buildroot}
# These are for Debian's ifupdown and initramfs-tools. dracut takes only swap that is in /etc/fstab.
rm -r %{buildroot}/etc/network %{buildroot}/usr/share/initramfs-tools
cd %{buildroot}/usr/share
mv zsh/vendor-completions zsh/site-functions
mv doc/librmp-hint-dev doc/librmp-hint-devel

# An upgrade starts and restarts no device or donor, as they hold pages.
%post -n rmpctl
/usr/libexec/rmp/after-install

%preun -n rmpctl
[ "$1" = 0 ] || exit 0
if [ -d /run/systemd/system ]; then
    systemctl stop 'rmp@*.service' || :
    # Without the units, nothing would turn swap off before the network goes at shutdown.
    if grep -qE '^(/dev)?/rmp[0-9a]+ ' /proc/swaps; then
        echo "rmpctl: an rmp device is still in use as swap; free some memory, and run: rmpctl down" >&2
        exit 1
    fi
    systemctl stop rmp-guard.service rmp-reexec.service rmp-shutdown.service rmp-tunnels.target || :
fi
rm -f /etc/systemd/system/*.wants/rmp@*.service

%postun -n rmpctl
[ ! -d /run/systemd/system ] || systemctl daemon-reload || :

%post server
systemd-sysusers rmp-server.conf
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
    if systemctl --quiet is-active rmp-server.service; then
        echo "The old rmp_server still runs. Restart donors one at a time: systemctl restart rmp-server"
    fi
fi

%preun server
[ "$1" = 0 ] || exit 0
[ ! -d /run/systemd/system ] || systemctl stop rmp-server.service
rm -f /etc/systemd/system/*.wants/rmp-server.service

%postun server
[ ! -d /run/systemd/system ] || systemctl daemon-reload || :

# In an upgrade this runs after the old package's preun, which may remove the same version.
%posttrans dkms
/usr/libexec/rmp/build-modules %{version}

%transfiletriggerin dkms -- /lib/modules /usr/lib/modules /usr/src/kernels
/usr/libexec/rmp/build-modules %{version}

%preun dkms
[ -z "$(dkms status -m rmp -v %{version})" ] || dkms remove -m rmp -v %{version} --all

%post %{modules}
[ ! -e '/lib/modules/%{kernel}/modules.order' ] || depmod '%{kernel}'

%postun %{modules}
[ ! -e '/lib/modules/%{kernel}/modules.order' ] || depmod '%{kernel}'

%files -n rmpctl
%license LICENSE-MIT LICENSE-GPL-2.0
%dir /etc/rmp
%dir /etc/rmp/devices
/usr/lib/systemd/system/*.d
/usr/lib/systemd/system/rmp-guard.service
/usr/lib/systemd/system/rmp-reexec.service
/usr/lib/systemd/system/rmp-shutdown.service
/usr/lib/systemd/system/rmp-tunnels.target
/usr/lib/systemd/system/rmp-wait-tunnels.service
/usr/lib/systemd/system/rmp-watch@.service
/usr/lib/systemd/system/rmp@.service
/usr/lib/systemd/system/sysinit.target.wants/*
/usr/lib/udev/rules.d/*
%dir /usr/libexec/rmp
/usr/libexec/rmp/after-install
/usr/libexec/rmp/make-room
/usr/sbin/rmpctl
/usr/share/bash-completion/completions/rmpctl
%doc /usr/share/doc/rmpctl
/usr/share/fish/vendor_completions.d/rmpctl.fish
/usr/share/man/man5/rmp-device.toml.5*
/usr/share/man/man8/rmpctl*
/usr/share/zsh/site-functions/_rmpctl

%files server
%license LICENSE-MIT LICENSE-GPL-2.0
%config(noreplace) /etc/needrestart/conf.d/rmp-server.conf
/usr/lib/systemd/system/rmp-server.service
/usr/lib/sysusers.d/*
/usr/sbin/rmp_server
/usr/share/bash-completion/completions/rmp_server
%doc /usr/share/doc/rmp-server
/usr/share/fish/vendor_completions.d/rmp_server.fish
/usr/share/man/man5/rmp-server.toml.5*
/usr/share/man/man8/rmp_server*
/usr/share/zsh/site-functions/_rmp_server

%files dkms
%license LICENSE-GPL-2.0
%dir /usr/libexec/rmp
/usr/libexec/rmp/build-modules
/usr/src/rmp-%{version}

%files %{modules}
%license LICENSE-GPL-2.0
/usr/lib/modules/%{kernel}/updates/*

%files -n librmp-hint
%license LICENSE-MIT LICENSE-GPL-2.0
/usr/lib64/librmp_hint.so.*

%files -n librmp-hint-devel
/usr/include/rmp_hint.h
/usr/lib64/librmp_hint.so
/usr/lib64/pkgconfig/rmp_hint.pc
%doc /usr/share/doc/librmp-hint-devel
