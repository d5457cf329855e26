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

# The Rust version that Cargo.toml names, and C tools for the cryptography and the allocator.
need_rust() {
    local wanted found
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    command -v cargo >/dev/null ||
        fail "Rust is missing. Install version $wanted or later from https://rustup.rs"
    found=$(rustc --version | cut -d' ' -f2)
    printf '%s\n' "$wanted" "$found" | sort --version-sort --check=quiet ||
        fail "Rust $found is too old: $wanted is needed. Run: rustup update stable"
    need_packages cc:gcc make:make /usr/include/stdio.h:libc6-dev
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

release=509c4db

# build_release debug|release PATH ARGUMENTS FOR cargo build...
# Cargo tells builds apart by their path in the workspace. The release's crates lie one level deeper
# than ours, so the two share their dependencies in one target directory, and nothing else.
build_release() {
    local target workspace
    target=$(target_directory)
    workspace=$target/$release/workspace
    git cat-file -e "$release^{commit}" 2>/dev/null ||
        fail "This clone lacks the release, $release. Run: git fetch --unshallow"
    rm -rf "$workspace"
    mkdir -p "$workspace/released"
    git archive "$release" bizur fsmeta mount tests | tar -x -C "$workspace/released"
    git archive "$release" Cargo.lock | tar -x -C "$workspace"
    git show "$release:Cargo.toml" |
        sed -E '/^members = |path = /s#"(bizur|fsmeta|mount|tests)#"released/\1#g' >"$workspace/Cargo.toml"
    cargo build --locked --manifest-path "$workspace/Cargo.toml" --target-dir "$target" \
        --profile "${1/debug/dev}" "${@:3}"
    # The next build puts ours back in its place.
    mv "$target/$1/bizurfs" "$2"
}

# need_release debug|release ARGUMENTS FOR cargo build...
# Exports BIZURFS_RELEASE_BINARY, which is built from git unless it is set already. With the
# arguments of our own build, the dependencies get the same features and are built once.
need_release() {
    if [[ -z ${BIZURFS_RELEASE_BINARY:-} ]]; then
        BIZURFS_RELEASE_BINARY=$(target_directory)/$release/bizurfs-$1
        [[ -x $BIZURFS_RELEASE_BINARY ]] || build_release "$1" "$BIZURFS_RELEASE_BINARY" "${@:2}"
    fi
    [[ -f $BIZURFS_RELEASE_BINARY && -x $BIZURFS_RELEASE_BINARY ]] ||
        fail "BIZURFS_RELEASE_BINARY names no program: $BIZURFS_RELEASE_BINARY"
    BIZURFS_RELEASE_BINARY=$(realpath "$BIZURFS_RELEASE_BINARY")
    export BIZURFS_RELEASE_BINARY
}
