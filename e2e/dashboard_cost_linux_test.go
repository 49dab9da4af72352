package e2e

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var (
	dashboardServices = flag.Int("dashboard.services", 30, "how many services the dashboard's cost is measured with")
	dashboardStage    = flag.Duration("dashboard.stage", 0, "how long each of its costs is measured for")
)

// logCost reports what the process uses over one stage.
func (p *process) logCost(stage string) {
	// The kernel counts in hundredths of a second, so ticks a second are a percentage.
	ticks := func() (sum float64) {
		stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.cmd.Process.Pid))
		for _, field := range strings.Fields(string(stat))[13:15] {
			n, _ := strconv.ParseFloat(field, 64)
			sum += n
		}
		return sum
	}
	if before := ticks(); *dashboardStage > 0 {
		time.Sleep(*dashboardStage)
		p.t.Logf("%s: %.1f%% of a core, %d MB", stage, (ticks()-before)/dashboardStage.Seconds(), p.footprint().megabytes)
	}
}

// Times and costs are only reported.
func TestTheDashboardFindsTheBusyAmongManyServices(t *testing.T) {
	t.Parallel()
	testenv.Program(t, chromium)
	serve, nodes := start(t, "serve"), []string{"127.0.0.1:97", "127.0.0.1:98", "127.0.0.1:99"}
	total, busy := *dashboardServices, *dashboardServices/10
	idOf := func(i int) string { return fmt.Sprintf("s%05d", i) }
	var posts errgroup.Group
	posts.SetLimit(64)
	for i := range total {
		posts.Go(func() error {
			_, err := api.Fetch[lbr.Response](serve.Client, http.MethodPost, "/request"+api.Wait, api.JSON(api.Add(idOf(i), api.Service(idOf(i)), nodes...)))
			return err
		})
	}
	if err := posts.Wait(); err != nil {
		t.Fatal(err)
	}
	ingest, bus := serve.join("ingest"), serve.bus()
	ingest.logCost("never opened, no calls")

	report := fmt.Appendf(nil, `{"nodes": [{"upstream": %q, "successes": 9}, {"upstream": %q, "successes": 9}, {"upstream": %q, "successes": 9}]}`, nodes[0], nodes[1], nodes[2])
	testenv.Run(t, func(ctx context.Context) (err error) {
		for ; ctx.Err() == nil && err == nil; time.Sleep(500 * time.Millisecond) {
			for i := 0; i < busy && err == nil; i++ {
				err = bus.Publish(events.OutcomesSubject(idOf(10*i)), report)
			}
		}
		return err
	})
	ingest.logCost("never opened, a tenth have calls")

	b := ingest.browse("/ui/")
	timed := func(what, keys, firstRow string) {
		began := time.Now()
		b.press(keys)
		b.is(textOf("tr:first-child a.row-link"), firstRow)
		t.Logf("%s: %v", what, time.Since(began).Round(time.Millisecond))
	}
	timed("the first rows", "", idOf(0))
	timed("the next page", "]", idOf(25))
	timed("a search, typed in full", "/"+idOf(total-1), idOf(total-1))
	b.click("nav a[href='#/services']")
	b.is(textOf(".filters a[href*=busy] .tally")+`.replace(",", "")`, fmt.Sprint(busy))
	b.click(".filters a[href*=busy]")
	b.is(textOf("tr:nth-child(2) a.row-link"), idOf(10))
	ingest.logCost("open, a tenth have calls")
}
