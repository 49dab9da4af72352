package identity

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestAnInstanceIsKeptOnlyWhereTheLockProvesItFree(t *testing.T) {
	t.Parallel()
	home := Place{Boot: "boot", Lock: "lock", Proxy: "nginx", Address: "address"}
	for name, c := range map[string]struct {
		place          Place
		kept, replaces bool
	}{
		"a restart":                        {place: home, kept: true},
		"a new container on the volume":    {place: Place{"boot", "lock", "nginx", "other"}, kept: true},
		"a reboot":                         {place: Place{"other", "lock", "nginx", "address"}, replaces: true},
		"a copy on the same machine":       {place: Place{"boot", "other", "nginx", "address"}},
		"a machine image":                  {place: Place{"other", "lock", "nginx", "other"}},
		"a restart with a different proxy": {place: Place{"boot", "lock", "builtin", "address"}},
	} {
		dir := t.TempDir()
		first := Load(dir, "folder", home)
		if err := first.Save(dir); err != nil {
			t.Fatal(err)
		}
		next := Load(dir, "folder", c.place)
		if (next.Instance == first.Instance) != c.kept || slices.Contains(next.Replaces, first.Instance) != c.replaces {
			t.Errorf("after %s, %+v became %+v", name, first, next)
		}
	}
}

func TestAFolderWithoutAReadableIdentityReplacesItsID(t *testing.T) {
	t.Parallel()
	dir, here := t.TempDir(), Place{Boot: "boot", Lock: "lock", Proxy: "nginx", Address: "address"}
	missing := Load(dir, "folder", here)
	if err := os.WriteFile(filepath.Join(dir, fileName), []byte(`{"instance": "cut`), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, got := range []Identity{missing, Load(dir, "folder", here)} {
		if got.Instance == "folder" || !slices.Equal(got.Replaces, []string{"folder"}) {
			t.Errorf("got %+v", got)
		}
	}
}
