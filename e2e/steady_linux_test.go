package e2e

import (
	"flag"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var steadyRequests = flag.Int("steady.requests", 1000, "how many requests the steady load has")

// footprint is what a process holds.
type footprint struct{ files, megabytes int }

func (p *process) footprint() (f footprint) {
	p.t.Helper()
	dir := fmt.Sprint("/proc/", p.cmd.Process.Pid)
	files, _ := os.ReadDir(dir + "/fd")
	status, _ := os.ReadFile(dir + "/status")
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	if _, err := fmt.Sscan(rest, &f.megabytes); err != nil {
		p.t.Fatal(err)
	}
	return footprint{len(files), f.megabytes >> 10}
}

// quit ends the process, and counts the goroutines that it had.
func (p *process) quit() int {
	const heading = "\ngoroutine "
	before := strings.Count(p.log(), heading)
	p.signal(syscall.SIGQUIT)
	p.wait()
	return strings.Count(p.log(), heading) - before
}

// keepDeploying has each scheduler go on to this many requests, and wait for each.
func (p *process) keepDeploying(schedulers []*scheduler, until int) {
	p.t.Helper()
	var clients errgroup.Group
	for _, s := range schedulers {
		clients.Go(func() error {
			for deadline := time.Now().Add(time.Minute); s.answered < until; {
				response, err := api.Fetch[lbr.Response](p.Client, http.MethodPost, "/request"+api.Wait, api.JSON(s.request(s.answered)))
				if response.State == lbr.Success {
					s.answered, deadline = s.answered+1, time.Now().Add(time.Minute)
				} else if err == nil || time.Now().After(deadline) {
					return fmt.Errorf("%+v (%w)", response, err)
				}
			}
			return nil
		})
	}
	if err := clients.Wait(); err != nil {
		p.t.Fatal(err)
	}
}

// Memory is only reported: a short run cannot tell a leak from a heap that is still settling.
func TestASteadyLoadLeaksNoGoroutineOrFile(t *testing.T) {
	// Each client may or may not have a connection open.
	const clients, stages, slack = 50, 5, 50
	c, ingest, _, _ := newSmallCluster(t)
	c.add("health-stats", 1)
	c.launchAll()
	c.awaitHealth()
	var schedulers []*scheduler
	for i := range clients {
		schedulers = append(schedulers, &scheduler{service: api.Service(fmt.Sprint("s", i))})
	}

	footprints, began := map[string][]footprint{}, time.Now()
	each := max(*steadyRequests/clients, stages)
	for stage := range stages {
		ingest.keepDeploying(schedulers, each*(stage+1)/stages)
		for name, p := range c.named {
			footprints[name] = append(footprints[name], p.footprint())
		}
	}
	t.Logf("%d requests took %v", each*clients, time.Since(began).Round(time.Millisecond))

	goroutines := map[string]int{}
	// The brokers go last, so that no service has ended its session.
	for _, name := range slices.Backward(c.names) {
		p := c.named[name]
		goroutines[name] = p.quit()
		cpu := p.cmd.ProcessState.UserTime() + p.cmd.ProcessState.SystemTime()
		t.Logf("%s: {files megabytes} %v, %d goroutines, %v of CPU a request", name, footprints[name], goroutines[name], cpu/time.Duration(each*clients))
	}
	c.launchAll()
	c.awaitHealth()
	ingest.keepDeploying(schedulers, each+1)
	for _, name := range c.names[len(c.brokers):] {
		fresh, files := c.named[name].quit(), footprints[name]
		t.Logf("%s: %d goroutines when fresh", name, fresh)
		if goroutines[name] > fresh+slack || files[stages-1].files > files[0].files+slack {
			t.Errorf("%s has grown", name)
		}
	}
}
