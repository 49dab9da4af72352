package journal

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/reconcile"
)

func served(id, note string) reconcile.Served {
	state := &events.Desired{ServiceState: lbr.ServiceState{Service: lbr.Service{ID: id, Owners: []string{note}}}}
	return reconcile.Served{Target: events.Target{ServiceID: id, State: state}}
}

func gone(id string, leaving ...string) reconcile.Served {
	return reconcile.Served{Target: events.Target{ServiceID: id}, Leaving: leaving}
}

// written returns a journal that holds a and b, and then has had these changes.
func written(t *testing.T, changes ...[]reconcile.Served) (dir string, j *Journal) {
	t.Helper()
	dir = t.TempDir()
	j, _, err := Open(dir)
	if err == nil {
		t.Cleanup(j.Close)
		err = j.Rewrite(Contents{Store: "store", Services: []reconcile.Served{served("a", "1"), served("b", "1")}})
	}
	for _, change := range changes {
		if err == nil {
			err = j.Append(change, nil)
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir, j
}

func expect(t *testing.T, dir string, services ...reconcile.Served) {
	t.Helper()
	_, got, err := Open(dir)
	if diff := cmp.Diff(Contents{Store: "store", Services: services}, got); err != nil || diff != "" {
		t.Errorf("%v\n%.2000s", err, diff)
	}
}

func TestLaterLinesWin(t *testing.T) {
	dir, _ := written(t, []reconcile.Served{served("c", "1"), gone("a")}, []reconcile.Served{served("c", "2"), gone("b", "x:1")})
	expect(t, dir, gone("b", "x:1"), served("c", "2"))
}

func TestATornLastLineIsDroppedWhole(t *testing.T) {
	dir, j := written(t, []reconcile.Served{served("c", "1"), gone("a")})
	data, _ := os.ReadFile(j.path)
	for end := strings.IndexByte(string(data), '\n') + 1; end < len(data)-1; end += 7 {
		_ = os.WriteFile(j.path, data[:end], 0o600)
		expect(t, dir, served("a", "1"), served("b", "1"))
	}

	// The next write must not land behind the torn part.
	j, _, _ = Open(dir)
	defer j.Close()
	all := func() Contents { return Contents{Store: "store", Services: []reconcile.Served{served("d", "1")}} }
	if err := j.Append(all().Services, all); err != nil {
		t.Fatal(err)
	}
	expect(t, dir, served("d", "1"))
}

func TestADamagedJournalIsNotTakenForAnEmptyOne(t *testing.T) {
	dir, j := written(t)
	for content, want := range map[string]string{
		"":                              "it is empty",
		"garbage":                       "line 1 is damaged",
		"{\"format\":1}\ngarbage\n{}\n": "line 2 is damaged",
		`{"format":2,"services":"new"}`: "it is of format 2",
	} {
		_ = os.WriteFile(j.path, []byte(content), 0o600)
		if _, _, err := Open(dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v", content, err)
		}
	}
}

func TestTheFileStaysBounded(t *testing.T) {
	dir, j := written(t)
	large := served("a", strings.Repeat("x", slack/10))
	for range 50 {
		if err := j.Append([]reconcile.Served{large}, func() Contents { return Contents{"store", []reconcile.Served{large}} }); err != nil {
			t.Fatal(err)
		}
	}
	if info, _ := os.Stat(j.path); info.Size() > 2*slack {
		t.Errorf("the journal has %d bytes", info.Size())
	}
	expect(t, dir, large)
}

// Whatever opens must open the same after it has been written again.
func FuzzParse(f *testing.F) {
	f.Add([]byte(`{"format":1,"store":"s","services":[{"serviceId":"a","state":{"routes":[]}}]}` + "\n" + `{"services":[{"serviceId":"b","leaving":["x"]}]}` + "\n{"))
	f.Fuzz(func(t *testing.T, data []byte) {
		contents, err := parse(data)
		if err != nil {
			return
		}
		var first, second bytes.Buffer
		_, _ = writeFirstLine(&first, contents)
		again, err := parse(first.Bytes())
		_, _ = writeFirstLine(&second, again)
		if err != nil || first.String() != second.String() {
			t.Errorf("%s came back as %s, %v", &first, &second, err)
		}
	})
}

func TestAJournalOfTheFirstReleaseIsRead(t *testing.T) {
	expect(t, "testdata/format1", gone("b", "x:1"), served("c", "2"))
}
