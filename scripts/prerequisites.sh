# shellcheck shell=bash
# Sourced by the other scripts: installs what is missing, or says exactly what to install.

PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin"

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

install_packages() {
    local as_root=()
    command -v apt-get >/dev/null ||
        fail "Install your system's equivalent of these Debian packages: $*"
    if ((EUID != 0)); then
        as_root=(sudo)
        [[ -t 0 ]] || as_root+=(--non-interactive)
    fi
    echo "Installing $*" >&2
    if ! { "${as_root[@]}" apt-get update -qq &&
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq --no-install-recommends "$@"; } >&2; then
        fail "Some packages are missing. As root, run: apt-get install $*"
    fi
}

# need_packages PROBE:PACKAGE...
# A probe is a program or an absolute path that the Debian package provides.
need_packages() {
    local pair probe missing=()
    for pair in "$@"; do
        probe=${pair%%:*}
        [[ $probe == /* && -e $probe ]] || command -v "$probe" >/dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]} == 0)) || install_packages "${missing[@]}"
}

# The Rust version that Cargo.toml names, and a C compiler for the cryptography.
need_rust() {
    local wanted found
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    command -v cargo >/dev/null ||
        fail "Rust is missing. Install version $wanted or later from https://rustup.rs"
    found=$(rustc --version | cut -d' ' -f2)
    printf '%s\n' "$wanted" "$found" | sort --version-sort --check=quiet ||
        fail "Rust $found is too old: $wanted is needed. Run: rustup update stable"
    need_packages cc:gcc /usr/include/stdio.h:libc6-dev
}

# need_crates NAME...
# Each crate provides a program of its own name.
need_crates() {
    local crate
    for crate in "$@"; do
        command -v "$crate" >/dev/null || cargo install --locked "$crate"
    done
}

target_directory() {
    realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}"
}
