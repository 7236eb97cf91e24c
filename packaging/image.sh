#!/usr/bin/env bash
# The Dockerfile's steps: `install-tools`, and `build`, which fills /out. TARGETARCH and PROFILE are its build arguments.

set -euo pipefail

architecture=$TARGETARCH
case $architecture in
amd64) processor=x86_64 ;;
arm64) processor=aarch64 ;;
*) echo "plcgate's image is for amd64 and arm64, not for $architecture" >&2 && exit 1 ;;
esac
triple=$processor-unknown-linux-gnu
compiler=$processor-linux-gnu-gcc

install_tools() {
    local missing=()
    command -v npm >/dev/null || missing+=(npm)
    command -v "$compiler" >/dev/null || missing+=("gcc-${processor/_/-}-linux-gnu" "libc6-dev-$architecture-cross")
    if ((${#missing[@]})); then
        apt-get update
        apt-get install --yes --no-install-recommends "${missing[@]}"
    fi
    [[ -d $(rustc --print target-libdir --target "$triple") ]] || rustup target add "$triple"
}

build() {
    local binary=/target/$triple/${PROFILE/#dev/debug}/plcgate
    cargo build --locked --profile "$PROFILE" --no-default-features --target-dir /target --target "$triple" \
        --config "target.$triple.linker='$compiler'"
    if ! grep --quiet --fixed-strings 'leeoniya/uPlot' "$binary"; then
        echo "npm could not fetch uPlot, so the console would draw no trends" >&2
        exit 1
    fi
    mkdir -p /out/volume
    "$processor-linux-gnu-strip" -o /out/plcgate "$binary"
}

case $1 in
install-tools) install_tools ;;
build) build ;;
*) exit 2 ;;
esac
