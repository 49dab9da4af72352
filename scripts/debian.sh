# Sourced by the scripts that fetch programs for the tests.
# Debian's packages are unpacked under .tools, not installed, so this needs no root.

tools=$(cd "$(dirname "$0")/.." && pwd)/.tools
PATH=$tools/bin:$PATH:/usr/sbin

# apt keeps its lists and cache under .tools, and leaves the system's alone.
private_apt() {
	apt-get -qq -o Dir::State::Lists="$tools/apt/lists" -o Dir::Cache="$tools/apt/cache" \
		-o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)" "$@"
}

# unpack ROOT PACKAGE... puts packages under ROOT, with the libraries that the machine lacks.
unpack() {
	root=$1
	shift
	command -v apt-get >/dev/null && command -v dpkg-deb >/dev/null || return 1
	mkdir -p "$tools/bin" "$root" "$tools/apt/lists/partial" "$tools/apt/cache/archives/partial"
	rm -f "$tools"/apt/cache/archives/*.deb
	private_apt update || return 1
	private_apt install --yes --download-only --no-install-recommends "$@" || return 1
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

# verify NAME ARGUMENT... removes .tools/bin/NAME unless it runs with one of the arguments.
verify() {
	wrapper=$tools/bin/$1
	shift
	for argument; do
		"$wrapper" "$argument" >/dev/null 2>&1 && return
	done
	rm "$wrapper"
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
