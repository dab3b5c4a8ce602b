#!/bin/sh
# Make a Debian base with Python for machines that can pull no image, and print its name.
# The mirror and the certificates come from this machine's own settings. Needs root and debootstrap.
set -eu

suite=bookworm # its Python is 3.11, like the official base
certificates=${PIP_CERT:-${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}}
base=byzobs-base:$(cat "$0" "$certificates" | sha256sum | cut -c1-12)

refuse() {
    echo "$1" >&2
    exit 1
}

if docker image inspect "$base" >/dev/null 2>&1; then
    echo "$base"
    exit
fi
[ "$(id -u)" = 0 ] && command -v debootstrap >/dev/null ||
    refuse "A local base needs root and debootstrap: install it and use sudo, or name an image with Python 3.11 in BYZOBS_BASE."
# shellcheck disable=SC2016
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $suite" "Component: main" | head -n 1)}
[ -n "$mirror" ] || refuse "apt knows no mirror of Debian $suite here: name one in DEBIAN_MIRROR."

root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
trap 'exit 130' INT TERM
chmod 755 "$root"
echo "Making $base with debootstrap, which takes a minute or two." >&2
debootstrap --variant=minbase --include=python3,python3-venv "$suite" "$root" "$mirror" >&2

install -D -m 644 "$certificates" "$root/etc/ssl/certs/ca-certificates.crt"
printf '[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n' >"$root/etc/pip.conf"
for unused in var/cache/apt var/lib/apt/lists var/log usr/share/info usr/share/locale usr/share/man; do
    find "$root/$unused" -type f -delete
done
find "$root/usr/share/doc" -type f ! -name copyright -delete
rm "$root/etc/apt/sources.list" "$root/etc/resolv.conf" "$root/etc/hostname"

tar -C "$root" --exclude='./dev/*' -c . |
    docker import --change 'ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin' - "$base" >&2
echo "$base"
