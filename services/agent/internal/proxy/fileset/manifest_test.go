package fileset

import (
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Whatever a crash or an editor leaves in a manifest, it names only files inside the
// root, ignores a line that was cut short, and reads the same once rewritten.
func FuzzManifest(f *testing.F) {
	for _, entries := range []string{"+a.conf\n+b/c.conf\n-a.conf\n", "+whole\n+cut", "\n+\n+../out\n+/etc/x\n?a\n", "+.\n+a/..\n+a/../b\n"} {
		f.Add(entries)
	}
	f.Fuzz(func(t *testing.T, entries string) {
		const root = "/srv/proxy"
		fresh, _ := parseManifest("", root, "")
		read := func(entries string) []string {
			_, names := parseManifest("", root, fresh.header+entries)
			return slices.Sorted(maps.Keys(names))
		}
		names := read(entries)
		for _, name := range names {
			if path := filepath.Join(root, name); path != root+"/"+name || !strings.Contains(entries, "+"+name+"\n") {
				t.Errorf("the manifest claims %q", name)
			}
		}
		if whole := read(entries[:strings.LastIndexByte(entries, '\n')+1]); !slices.Equal(whole, names) {
			t.Errorf("got %q, but without the cut line %q", names, whole)
		}
		if again := read(strings.TrimPrefix(string(fresh.text(slices.Values(names))), fresh.header)); !slices.Equal(again, names) {
			t.Errorf("%q came back as %q", names, again)
		}
		if _, foreign := parseManifest("", "/srv/other", fresh.header+entries); len(foreign) > 0 {
			t.Errorf("another root gets %v", foreign)
		}
	})
}
