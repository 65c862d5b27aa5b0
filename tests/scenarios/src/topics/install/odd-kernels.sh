#!/bin/bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# odd-kernels.sh RELEASE: makes odd-kernels.deb from that kernel's headers. It holds kernels that rmp
# cannot be built for, and runs their hooks as Debian's kernel packages do.
set -euo pipefail
shopt -s dotglob

headers=$(realpath "/lib/modules/$1/build")
kernels=odd-kernels/usr/lib/modules
mkdir -p odd-kernels/DEBIAN $kernels/{99.0-bare,99.1-lacking/build,99.2-broken/build/include}
touch $kernels/{99.0-bare,99.1-lacking,99.2-broken}/modules.order

ln -s "$headers"/* $kernels/99.1-lacking/build/
sed -i /chacha20poly1305/d $kernels/99.1-lacking/build/Module.symvers

cp "$headers/.config" $kernels/99.2-broken/build/
# shellcheck disable=SC2016 # make expands this
echo '$(error these headers are broken)' >$kernels/99.2-broken/build/Makefile

cat >odd-kernels/DEBIAN/control <<END
Package: odd-kernels
Version: 1
Architecture: all
Maintainer: none
Description: kernels that rmp cannot be built for
END
install /dev/stdin odd-kernels/DEBIAN/postinst <<'END'
#!/bin/sh -e
for release in 99.1-lacking 99.2-broken; do
    run-parts --exit-on-error --arg=$release /etc/kernel/header_postinst.d
done
END
dpkg-deb --build -Znone odd-kernels
