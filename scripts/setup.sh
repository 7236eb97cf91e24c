# shellcheck shell=bash
# What the scripts share: finding the repository, and installing tools and peers. Sourced, not run.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
tools=$target/tools
export PATH=$tools/python/bin:$PATH:/usr/sbin

step() {
    printf '\n== %s\n' "$*"
}

# Takes pairs such as npm:npm, each a command and the Debian package that has it.
need() {
    local pair missing=() as_root=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo --non-interactive)
    step "installing ${missing[*]}"
    if ! "${as_root[@]}" apt-get update -qq ||
        ! "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null; then
        echo "Please install these, or what your system calls them, and run this again: ${missing[*]}" >&2
        exit 1
    fi
}

need_python() {
    cmp --silent tests/tools/requirements.txt "$tools/python/requirements.txt" && return
    need python3:python3
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv:python3-venv
    step "installing the Python peers"
    rm -rf "$tools/python"
    hash -r
    python3 -m venv "$tools/python"
    "$tools/python/bin/pip" install --quiet --disable-pip-version-check --requirement tests/tools/requirements.txt
    cp tests/tools/requirements.txt "$tools/python/"
    hash -r
}

# Installs the packages of a folder's package-lock.json in a folder of that name among the tools.
need_node_packages() {
    local source=$1 place=$tools/$2
    need node:nodejs npm:npm
    cmp --silent "$source/package-lock.json" "$place/installed.json" && return
    step "installing the npm packages of $source"
    mkdir -p "$place"
    cp "$source"/package{,-lock}.json "$place/"
    npm ci --prefix "$place" --silent --no-audit --no-fund --ignore-scripts
    cp "$source/package-lock.json" "$place/installed.json"
}

# Builds the release binary, for the Python rig to start.
need_release() {
    need mosquitto:mosquitto
    need_python
    cargo build --release --locked
    export TESTED_BINARY=$target/release/plcgate PYTHONPATH=tests/peers
}

# Takes the architecture in Debian's words and the processor in Rust's, and installs what runs their programs here.
need_emulator() {
    need "qemu-$2:qemu-user"
    [[ -e /usr/$2-linux-gnu/lib/libc.so.6 ]] || need "libc6-$1-cross:libc6-$1-cross"
    [[ -e /usr/$2-linux-gnu/lib/libgcc_s.so.1 ]] || need "libgcc-s1-$1-cross:libgcc-s1-$1-cross"
}

need_wine() {
    need x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64-win32 wine:wine socat:socat
    [[ -e /usr/lib/wine/wine64 ]] || need wine64:wine64
}

need_zig() {
    cmp --silent packaging/requirements.txt "$tools/zig/requirements.txt" && return
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv:python3-venv
    step "installing Zig"
    python3 -m venv --clear "$tools/zig"
    "$tools/zig/bin/pip" install --quiet --disable-pip-version-check --requirement packaging/requirements.txt
    cp packaging/requirements.txt "$tools/zig/"
}

# Builds for another system, into $target/cross. Further arguments go to cargo.
# The triple may end in the oldest glibc to run on, such as aarch64-unknown-linux-gnu.2.17; Zig is then the linker.
build_for() {
    local triple=${1%%.*} place=$tools/debian-rust package verb=build PATH=$PATH
    local options=(--locked --target-dir "$target/cross" --target "$@")
    if [[ $1 != "$triple" ]]; then
        need_zig
        PATH=$tools/zig/bin:$PATH
        verb=zigbuild
    fi
    if [[ -d $(rustc --print target-libdir --target "$triple") ]] || rustup target add "$triple" 2>/dev/null; then
        cargo "$verb" "${options[@]}"
        return
    fi
    # Without rustup's standard library, Debian's compiler builds one from its sources.
    if [[ ! -x $place/usr/bin/cargo ]]; then
        mkdir -p "$place"
        (cd "$place" && apt-get download -qq rustc-web cargo-web rust-web-src libstd-rust-web-1.96 \
            libstd-rust-web-dev libllvm22 libgit2-1.5 libhttp-parser2.9)
        for package in "$place"/*.deb; do dpkg -x "$package" "$place"; done
    fi
    PATH=$place/usr/bin:$PATH LD_LIBRARY_PATH=$place/usr/lib/$(cc -dumpmachine):$place/usr/lib RUSTC=$place/usr/bin/rustc \
        RUSTC_BOOTSTRAP=1 cargo "$verb" -Zbuild-std=std,panic_unwind "${options[@]}"
}
