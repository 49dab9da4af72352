package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/chromedp/chromedp/kb"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestTheDashboardFollowsAHealthCheckAndARollout(t *testing.T) {
	t.Parallel()
	const id = `<b>'swap'&#1`
	serve, old, late := start(t, "serve", "BALLAST_AGENT_ID=edge"), backend.Start(t, "old"), testenv.FreeAddr(t)
	old.SetDelay(20 * time.Millisecond)
	serve.Succeeds(replacing("first", "web", lbr.BallastOptions{
		HealthCheck: &lbr.HealthCheck{Path: "/up", Deadline: lbr.Duration(testenv.Patience)},
		Rollout:     &lbr.Rollout{Steps: []int{20, 50}, StepTime: lbr.Duration(time.Hour)},
	}, old.Addr))
	b := serve.browse("/ui/#/requests")
	// The request has no options of its own, and goes by the stored ones.
	swap := replacing(id, "web", lbr.BallastOptions{}, late)
	swap.UpstreamUpdateOnly = true
	serve.Post(swap)
	b.click("tr:has(.pill.busy) a.row-link")
	b.shows(".outcome", late, "connection refused")
	b.shows(".outcome + .card", "Health check", " left", late, "default/edge")

	// The new node is the quicker one, so that a busy machine cannot make it fail the rollout.
	backend.StartAt(t, "new", late).SetDelay(5 * time.Millisecond)
	load := backend.StartLoad(t, serve.url("/web"), 2)
	const promote = `ballast promote '<b>'\''swap'\''&#1'`
	b.shows(".steps", "20% Watching", "of 60 min", "50% Pending")
	b.shows(".outcome code", "ballast promote", "ballast cancel")
	b.shows(".facts", promote, "ballast cancel")
	b.shows(".steps + .scroller tbody tr:first-child", "20%", "New", "0%", " ms")
	b.is(`document.querySelectorAll("main b").length`, "0")

	b.press("1")
	b.shows("tbody tr", "web", "Rollout at 20%")
	b.click("a.row-link")
	b.shows(".heading", "Rollout at 20%")
	b.shows(".card:has(.steps)", id, "20% Watching", promote)
	b.shows(fmt.Sprintf("tr[data-node='%s']", late), "New", "20.0%")
	b.shows(fmt.Sprintf("tr[data-node='%s']", old.Addr), "Old", "80.0%")
	b.is(`document.querySelectorAll("main b").length`, "0")
	// A plot counts from its top, so the side with the greater value has the lower number.
	last := func(plot, side string) string {
		return fmt.Sprintf(`+document.querySelector("[data-plot='%s'] .series.side-%s").getAttribute("d").match(/ [\d.]+/g).at(-1)`, plot, side)
	}
	for _, plot := range []string{"Calls a second", "Mean latency"} {
		b.is(fmt.Sprintf("%s < %s && %[2]s < 100", last(plot, "old"), last(plot, "new")), "true")
	}
	b.is(last("Failure rate", "new"), "100")
	b.is(`(document.querySelector(".sides .canvas").focus(), true)`, "true")
	b.press(kb.ArrowLeft)
	b.shows(".readout", "New", "Old")

	serve.Expect(http.StatusOK, "", http.MethodPost, "/request/promote/"+url.PathEscape(id), nil)
	b.shows(fmt.Sprintf("tr[data-node='%s']", old.Addr), "Removed")
	b.is(`document.querySelectorAll(".steps, .sides").length`, "0")
	b.click("tr:first-child a.row-link")
	b.shows("main", "Success", "20% Skipped", "50% Skipped", "Promoted in step 1 of 2")
	b.shows(".timeline strong", "Health check", "Rollout step", "Promoted", "Live")
	b.is(`[...document.querySelectorAll(".progress")].map(bar => bar.firstChild.offsetWidth / bar.offsetWidth)`, "1,0")
	b.shows(".steps + .scroller tr.continued", "Old", "0%", " ms")
	b.is(`document.querySelector("main").textContent.includes("ballast promote")`, "false")

	if err := load.Stop(); err != nil {
		t.Error(err)
	}
	idle := &lbr.Rollout{Steps: []int{50}, StepTime: lbr.Duration(time.Second)}
	serve.Succeeds(api.Add("unused", api.Service("idle"), old.Addr), replacing("unjudged", "idle", lbr.BallastOptions{Rollout: idle}, late))
	b.press("2")
	b.shows("tbody tr:first-child", "unjudged")
	b.click("tbody tr:first-child a.row-link")
	b.shows("main", "50% Not judged", "Step not judged", "Warning")

	serve.Succeeds(lbr.Request{ID: "maintenance", Service: lbr.Service{ID: "web"}, DrainHost: "127.0.0.1", Force: true})
	b.press("2")
	b.shows("tbody tr:first-child", "maintenance", "Drain 127.0.0.1")
	b.press("1")
	b.shows("tbody tr:last-child", "web", "None in service", "1 drained")
	b.click("tr:last-child a.row-link")
	b.shows(fmt.Sprintf("tr[data-node='%s']", late), "Drained")
}
