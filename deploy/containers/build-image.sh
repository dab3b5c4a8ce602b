#!/bin/sh
# Build the image. BYZOBS_IMAGE names it. BYZOBS_BASE names its base, and "local" makes one without a registry.
set -eu
cd "$(dirname "$0")/../.."

if ! docker version >/dev/null 2>&1; then
    echo "No Docker engine answers: install and start Docker, and check that \`docker version\` works for this user." >&2
    exit 1
fi

base=${BYZOBS_BASE:-}
if [ -z "$base" ]; then
    base=$(sed -n 's/^ARG BYZOBS_BASE=//p' Dockerfile)
    docker image inspect "$base" >/dev/null 2>&1 || docker pull "$base" || base=local
fi
if [ "$base" = local ]; then
    base=$(sh deploy/containers/make-base.sh)
fi

exec docker build --force-rm --tag "${BYZOBS_IMAGE:-byzobs:local}" --build-arg "BYZOBS_BASE=$base" \
    --build-arg "BYZOBS_EXTRAS=${BYZOBS_EXTRAS:-}" \
    --build-arg "PIP_INDEX_URL=${PIP_INDEX_URL:-}" --build-arg "PIP_EXTRA_INDEX_URL=${PIP_EXTRA_INDEX_URL:-}" .
