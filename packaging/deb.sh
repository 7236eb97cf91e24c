# shellcheck shell=bash
# Makes the Debian package. scripts/package sources this.

# Prints the packages that have the binary's libraries, with the newest version of glibc that it asks for.
libraries_of() {
    local library glibc others=
    glibc=$(readelf --version-info "$1" | grep -oP 'Name: GLIBC_\K[0-9.]+' | sort --version-sort | tail -1)
    for library in $(readelf --dynamic "$1" | grep -oP 'NEEDED.*\[\K[^]]+'); do
        case $library in
        libc.so.6 | libm.so.6 | libdl.so.2 | libpthread.so.0 | librt.so.1 | libutil.so.1 | ld-linux*) ;;
        libgcc_s.so.1) others=', libgcc-s1 | libgcc1' ;;
        *) fail "the program needs $library; add its package to packaging/deb.sh" ;;
        esac
    done
    echo "libc6 (>= $glibc)$others"
}

# Takes the tarball's folder, the architecture, the version, and the file to make.
make_deb() {
    local prefix=$1 architecture=$2 version=$3 file=$4
    local root=$prefix.deb maintainer libraries
    local documents=$root/usr/share/doc/plcgate
    maintainer=${MAINTAINER:-$(git log -1 --format='%an <%ae>')}
    libraries=$(libraries_of "$prefix/bin/plcgate")

    mkdir -p "$root"/{DEBIAN,usr,lib/systemd/system}
    cp --recursive "$prefix"/{bin,share} "$root/usr"
    mv "$root"/usr/share/zsh/{site-functions,vendor-completions}
    sed 's|=/usr/local/bin/|=/usr/bin/|' examples/plcgate.service >"$root/lib/systemd/system/plcgate.service"
    install -D packaging/debian/lintian-overrides --mode=644 "$root/usr/share/lintian/overrides/plcgate"
    cat packaging/debian/copyright LICENSE-MIT >"$documents/copyright"
    printf 'plcgate (%s) stable; urgency=medium\n\n  * Built from commit %s.\n\n -- %s  %s\n' "$version" \
        "$(git rev-parse --short=12 HEAD)" "$maintainer" "$(date --utc --rfc-email --date="@$SOURCE_DATE_EPOCH")" |
        gzip --best --no-name >"$documents/changelog.gz"

    local control kibibytes
    kibibytes=$(find "$root" -type f -printf '%s\n' | awk '{ sum += int(($1 + 1023) / 1024) } END { print sum }')
    control=$(<packaging/debian/control)
    control=${control/@VERSION@/"$version"}
    control=${control/@ARCHITECTURE@/"$architecture"}
    control=${control/@MAINTAINER@/"$maintainer"}
    control=${control/@SIZE@/"$kibibytes"}
    echo "${control/@LIBRARIES@/"$libraries"}" >"$root/DEBIAN/control"
    install packaging/debian/{postinst,prerm,postrm} "$root/DEBIAN"
    (cd "$root" && find lib usr -type f -print0 | sort --zero-terminated | xargs --null md5sum >DEBIAN/md5sums)
    set_modes_and_times "$root"
    # An old dpkg cannot read zstd, which Ubuntu's would choose.
    dpkg-deb --root-owner-group -Zxz "-z${compression:?}" --threads-max=1 --build "$root" "$file" >/dev/null
}
