# shellcheck shell=bash
# What goes into the packages. scripts/package sources this.

# Takes the folder to fill, the triple, and cargo's flags for features.
add_documents() {
    local folder=$1
    shift
    mkdir -p "$folder"
    cp --recursive README*.md LICENSE-* docs examples "$folder"
    python3 packaging/licences.py "${tools:?}/uplot/node_modules/uplot" "$@" >"$folder/THIRD-PARTY.txt"
}

# Takes the folder that stands for /usr or /usr/local, the binary, and its processor.
add_program() {
    local prefix=$1 binary=$2 processor=$3
    local run=("$prefix/bin/plcgate") pages=$prefix/share/man/man1
    mkdir -p "$prefix"/{bin,share/{bash-completion/completions,zsh/site-functions,fish/vendor_completions.d}}
    "$processor-linux-gnu-strip" --remove-section=.comment -o "$prefix/bin/plcgate" "$binary"
    [[ $processor == "$(uname -m)" ]] || run=("qemu-$processor" -L "/usr/$processor-linux-gnu" "${run[@]}")
    # The program writes these itself, so that they cannot differ from it.
    "${run[@]}" completions bash >"$prefix/share/bash-completion/completions/plcgate"
    "${run[@]}" completions zsh >"$prefix/share/zsh/site-functions/_plcgate"
    "${run[@]}" completions fish >"$prefix/share/fish/vendor_completions.d/plcgate.fish"
    "${run[@]}" man "$pages"
    cat packaging/files.man >>"$pages/plcgate.1"
    gzip --best --no-name "$pages"/*.1
}

# Neither the builder's umask nor the time of the build may show in a package.
set_modes_and_times() {
    chmod --recursive u=rwX,go=rX,a-s "$1"
    find "$1" -exec touch --no-dereference --date="@$SOURCE_DATE_EPOCH" {} +
}
