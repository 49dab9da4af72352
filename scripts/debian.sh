# Sourced by the scripts that fetch programs for the tests.
# Debian's packages are unpacked under .tools, not installed, so this needs no root.

tools=$(cd "$(dirname "$0")/.." && pwd)/.tools
PATH=$tools/bin:$PATH:/usr/sbin

# apt keeps its state under .tools, and is told that no package is installed. Otherwise it would leave out
# those that are, and a program such as Chromium looks for their files beside its own binary.
private_apt() {
	apt-get -qq -o Dir::State="$tools/apt" -o Dir::State::status=/dev/null -o Dir::Cache="$tools/apt/cache" \
		-o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)" "$@"
}

# unpack ROOT PACKAGE... puts packages under ROOT, with all their dependencies.
unpack() {
	root=$1
	shift
	command -v apt-get >/dev/null && command -v dpkg-deb >/dev/null || return 1
	mkdir -p "$tools/bin" "$root" "$tools/apt/lists/partial" "$tools/apt/cache/archives/partial"
	rm -f "$tools"/apt/cache/archives/*.deb
	private_apt update || return 1
	private_apt install --yes --download-only --no-install-recommends "$@" || return 1
	# The C library must match the machine's dynamic loader.
	rm -f "$tools"/apt/cache/archives/libc6_*.deb
	for package in "$tools"/apt/cache/archives/*.deb; do
		dpkg-deb --extract "$package" "$root" && rm "$package" || return 1
	done
}

# wrap NAME ROOT BINARY [SETTING] makes .tools/bin/NAME run the binary with the libraries under ROOT.
wrap() {
	libraries=$(find "$2" -name 'lib*.so*' -exec dirname {} + | sort -u | paste -sd: -)
	printf '#!/bin/sh\n%s LD_LIBRARY_PATH="%s" exec "%s" "$@"\n' "${4:-}" "$libraries" "$3" >"$tools/bin/$1"
	chmod +x "$tools/bin/$1"
}

# provide NAME fetches a program unless it already works, and keeps no copy that does not work.
# The calling script defines works and fetch.
provide() {
	works "$1" >/dev/null 2>&1 && return
	fetch "$1" && hash -r && works "$1" >/dev/null 2>&1 && return
	rm -f "$tools/bin/$1"
	return 1
}

# skipping NAMES says what the tests must do without. In CI that is a failure.
skipping() {
	cat >&2 <<END
************************************************************************
* SKIPPING every test that needs: $*
* It is not installed and could not be fetched. Install it to run them.
************************************************************************
END
	[ -z "${CI:-}" ]
}
