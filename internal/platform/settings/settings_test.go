package settings

import (
	"slices"
	"testing"
	"time"
)

type sample struct {
	Name  string        `envconfig:"BALLAST_TEST_NAME" default:"one" desc:"a name"`
	Count int           `envconfig:"BALLAST_TEST_COUNT" default:"5"`
	Wait  time.Duration `envconfig:"BALLAST_TEST_WAIT" default:"30s"`
	On    bool          `envconfig:"BALLAST_TEST_ON"`
}

var defaults = sample{Name: "one", Count: 5, Wait: 30 * time.Second}

func TestAnEmptyVariableTakesItsDefault(t *testing.T) {
	for _, setting := range Of[sample]() {
		t.Setenv(setting.Name, "")
	}
	if got, err := Load[sample](); err != nil || got != defaults {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestABadValueIsNamed(t *testing.T) {
	for _, c := range []struct{ name, value, want string }{
		{"BALLAST_TEST_WAIT", "30", `BALLAST_TEST_WAIT is "30": it must be a duration, such as 500ms, 30s or 2h`},
		{"BALLAST_TEST_WAIT", "0s", `BALLAST_TEST_WAIT is "0s": it must be above zero`},
		{"BALLAST_TEST_COUNT", "-1", `BALLAST_TEST_COUNT is "-1": it must be above zero`},
		{"BALLAST_TEST_COUNT", "few", `BALLAST_TEST_COUNT is "few": it must be a whole number`},
		{"BALLAST_TEST_ON", "yes", `BALLAST_TEST_ON is "yes": it must be true or false`},
	} {
		t.Run(c.name+"="+c.value, func(t *testing.T) {
			t.Setenv(c.name, c.value)
			if _, err := Load[sample](); err == nil || err.Error() != c.want {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestCompleteFillsOnlyWhatIsZero(t *testing.T) {
	got, want := sample{Count: 2}, defaults
	want.Count = 2
	if err := Complete(&got); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
	if err := Complete(&sample{Wait: -1}); err == nil {
		t.Error("a negative duration was taken")
	}
}

func TestOfReadsTheTags(t *testing.T) {
	if got := Of[sample](); len(got) != 4 || !slices.Contains(got, Setting{"BALLAST_TEST_NAME", "one", "a name"}) {
		t.Errorf("got %+v", got)
	}
}
