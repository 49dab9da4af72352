package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"go.yaml.in/yaml/v3"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
)

// scrape is a page of metrics, with the prefix "ballast_" dropped and all others left out.
type scrape struct {
	// values is by series, as the page spells it.
	values map[string]float64
	types  map[string]string
}

func (p *process) scrape() scrape {
	p.t.Helper()
	status, page, err := p.Try(http.MethodGet, "/metrics", nil)
	if err != nil || status != http.StatusOK {
		p.t.Fatalf("/metrics of ballast %s gave %d %s (%v)", p.verb, status, page, err)
	}
	s := scrape{map[string]float64{}, map[string]string{}}
	for line := range strings.SplitSeq(string(page), "\n") {
		if rest, found := strings.CutPrefix(line, "# TYPE ballast_"); found {
			name, kind, _ := strings.Cut(rest, " ")
			s.types[name] = kind
		} else if rest, found := strings.CutPrefix(line, "ballast_"); found {
			series, value, _ := strings.Cut(rest, " ")
			if s.values[series], err = strconv.ParseFloat(value, 64); err != nil {
				p.t.Fatal(err)
			}
		}
	}
	return s
}

// shows waits until one scrape meets every claim, such as `agents{liveness="live"} = 1` or `agent_lag_seconds > 0.3`.
func (p *process) shows(claims ...string) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		values := p.scrape().values
		for _, claim := range claims {
			var series, relation string
			var bound float64
			_, err := fmt.Sscan(claim, &series, &relation, &bound)
			got, found := values[series]
			if err != nil || !found {
				p.t.Fatalf("ballast %s has no series for %s (%v)", p.verb, claim, err)
			}
			if !map[string]bool{"=": got == bound, ">": got > bound, "<": got < bound}[relation] {
				return fmt.Errorf("ballast %s shows %v, want %s", p.verb, got, claim)
			}
		}
		return nil
	})
}

func TestAFreshProcessHasTheMetricsThatTheManualAndTheAlertsName(t *testing.T) {
	t.Parallel()
	certDir := t.TempDir()
	certtest.Issue("a.test").Write(t, certDir, "default")
	fresh := start(t, "serve", "BALLAST_PROXY_CERT_DIR="+certDir, "BALLAST_PROXY_TLS_ADDR="+testenv.FreeAddr(t)).scrape()
	t.Run("manual", func(t *testing.T) { checkManual(t, fresh) })
	t.Run("alerts", func(t *testing.T) { checkAlerts(t, fresh) })
}

func checkManual(t *testing.T, fresh scrape) {
	row, quoted := regexp.MustCompile("(?m)^\\| `ballast_(\\w+)` \\| (\\w+) \\|([^|]*)\\|"), regexp.MustCompile("`([^`]+)`")
	types, series := map[string]string{}, []string{}
	for _, cells := range row.FindAllStringSubmatch(contentOf(t, filepath.Join(testenv.Root(), "docs", "monitoring.md")), -1) {
		name, label := cells[1], quoted.FindAllStringSubmatch(cells[3], -1)
		types[name] = cells[2]
		if cells[2] == "histogram" {
			name += "_count"
		}
		if len(label) == 0 {
			series = append(series, name)
			continue
		}
		for _, value := range label[1:] {
			series = append(series, fmt.Sprintf("%s{%s=%q}", name, label[0][1], value[1]))
		}
	}
	if diff := cmp.Diff(fresh.types, types); diff != "" {
		t.Errorf("metrics (-served +documented):\n%s", diff)
	}
	served := slices.DeleteFunc(slices.Sorted(maps.Keys(fresh.values)), regexp.MustCompile(`_seconds_(bucket|sum)\b`).MatchString)
	if diff := cmp.Diff(served, slices.Sorted(slices.Values(series))); diff != "" {
		t.Errorf("series (-served +documented):\n%s", diff)
	}
}

func checkAlerts(t *testing.T, fresh scrape) {
	var file struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	if err := yaml.Unmarshal([]byte(contentOf(t, filepath.Join(testenv.Root(), "compose", "alerts.yaml"))), &file); err != nil {
		t.Fatal(err)
	}
	selector := regexp.MustCompile(`\bballast_(\w+)(?:\{(\w+)=~?"([^"]+)"\})?(\{)?`)
	all, checked := "\n"+strings.Join(slices.Collect(maps.Keys(fresh.values)), "\n")+"\n", 0
	for _, group := range file.Groups {
		for _, rule := range group.Rules {
			for _, parts := range selector.FindAllStringSubmatch(rule.Expr, -1) {
				name, label, values, unread := parts[1], parts[2], parts[3], parts[4]
				for value := range strings.SplitSeq(values, "|") {
					series := "\n" + name + "[{\n]"
					if label != "" {
						series = fmt.Sprintf("\n%s\\{%s=%q", name, label, value)
					}
					checked++
					if unread != "" || !regexp.MustCompile(series).MatchString(all) {
						t.Errorf("%s selects %s, which matches no series with %q", rule.Alert, parts[0], value)
					}
				}
			}
		}
	}
	if checked == 0 {
		t.Error("the rules name no metric")
	}
}
