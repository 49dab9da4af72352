package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const focusedText = "document.activeElement.innerText"

func TestTheDashboardShowsAWeightFallLive(t *testing.T) {
	t.Parallel()
	service, serve := startMoodyService(t), start(t, "serve")
	b := serve.browse("/")
	b.is("location.pathname", "/ui/")
	b.shows("main", "No services yet", "ballast apply --service web")
	b.press("2")
	b.shows("main", "No requests yet")
	b.press("1")

	serve.Succeeds(api.Add("app-1", api.Service("app"), service.addresses...))
	b.shows("tbody tr", "app", "/app", "default", "Idle")
	b.click("a.row-link")
	b.shows("main", "No calls in the last five minutes", "33.3%", "app-1", "on any host in default")

	keepCalling(t, callShare(&http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 8}}, serve.url("/app")))
	node := fmt.Sprintf("[data-node='%s']", service.addresses[0])
	// A plot is 100 high, and counts from its top.
	line := fmt.Sprintf(`document.querySelector("[data-plot=Weight] %s").getAttribute("d").match(/ [\d.]+/g)`, node)
	within := func(expression string, least, most float64) {
		t.Helper()
		b.until(expression, fmt.Sprint(least, " to ", most), func(text string) bool {
			value, err := strconv.ParseFloat(strings.Trim(text, "<% "), 64)
			return err == nil && least <= value && value <= most
		})
	}
	b.shows("tr"+node, "Healthy", "100%", " ms")
	within(textOf("tr"+node+" .weight"), 20, 50)
	within(line+".at(-1)", 0, 70)

	service.bad.Store(true)
	within(textOf("tr"+node+" .weight"), 0, 2)
	within(line+".at(-1)", 95, 100)
	within("Math.max(...("+fmt.Sprintf(`document.querySelector("[data-plot='Success rate'] %s").getAttribute("d").match(/ [\d.]+/g)`, node)+"))", 5, 100)
	b.shows("tr"+node, "Shed")

	// A page that opens now has the fall in its plot, and the keyboard can read it.
	b.do(chromedp.Reload())
	within("Math.min(..."+line+")", 0, 70)
	b.is(`(document.querySelector(".canvas").focus(), true)`, "true")
	b.press(kb.ArrowLeft)
	b.shows(".readout", service.addresses...)

	b.press("1")
	b.click(".filters a[href*=unwell]")
	b.shows("tbody tr", "app", "1 node shed")
}

func TestTheDashboardIsSearchedAndPagedByKeyboard(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve")
	for i := range 30 {
		id := fmt.Sprintf("s%02d", i)
		serve.Post(api.Add(id+"-1", api.Service(id), fmt.Sprint("127.0.0.1:", 100+i)))
	}
	b := serve.browse("/baragon/v2")
	b.is("location.pathname", "/baragon/v2/ui/")
	b.shows(".pager", "1–25 of 30")
	b.press("]")
	b.is(textOf("a.row-link"), "s25,s26,s27,s28,s29")
	b.press("[")
	b.shows(".pager", "1–25 of 30")

	b.press("jjjk")
	b.is(focusedText, "s01")
	// An update that moves the row leaves the focus on it.
	serve.Succeeds(api.Add("first-1", api.Service("first"), "127.0.0.1:99"))
	b.shows(".pager", "of 31")
	b.is(focusedText, "s01")

	b.press("3/nothing")
	b.shows("main", "No services match")
	b.press(strings.Repeat(kb.Backspace, len("nothing")) + "/S1 :117" + kb.Enter)
	b.is(focusedText, "s17")
	b.is(textOf("a.row-link"), "s17")
	b.press(kb.Enter)
	b.shows("h1", "s17")
	b.shows("main", "127.0.0.1:117", "s17-1")
	b.press("j" + kb.Enter)
	b.shows(".timeline", "Queued", "Sent to the agents", "COMPLETED")
	b.is("(history.go(-2), true)", "true")
	b.is(`document.querySelector("input").value`, "/S1 :117")
	b.is(textOf("a.row-link"), "s17")

	const ground = "getComputedStyle(document.documentElement).backgroundColor"
	light := b.until(ground, "a light colour", func(colour string) bool { return strings.HasPrefix(colour, "rgb(24") })
	b.press("t")
	dark := b.until(ground, "another colour", func(colour string) bool { return colour != light })
	b.do(chromedp.Reload())
	b.is(ground, dark)

	b.staysText(serve)
}

// staysText gives ids and fields that look like markup, or like parts of a URL.
func (b *browser) staysText(serve *process) {
	const id, markup = `<b>"'&amp;#?id=%41+é`, `<img/src=x/onerror=console.log(1)>`
	odd := lbr.Service{ID: id, BasePath: "/odd", Groups: []string{"default"}, Owners: []string{markup}, Options: lbr.Options{"note": markup}}
	serve.Succeeds(api.Add(id, odd, "127.0.0.1:98"))
	b.do(chromedp.Navigate(serve.URL + "/ui/#/services?q=" + url.QueryEscape(id)))
	b.is(textOf("a.row-link"), id)
	for _, text := range []string{"Definition", "Timeline"} {
		b.click("a.row-link")
		b.shows("main", text)
		b.is(textOf("h1"), id)
		b.is(fmt.Sprintf(`document.querySelector("main").textContent.includes(%q)`, markup), "true")
		b.is(`document.querySelectorAll("main img, main b").length`, "0")
	}
	serve.Ends(api.Add("refused", api.Service("other"), markup), lbr.Invalid, markup)
	b.press("2")
	b.shows("tbody tr:first-child", "Refused", markup)
}

func TestTheDashboardFollowsRequestsAndAgents(t *testing.T) {
	t.Parallel()
	nginx := useDriver(t, "nginx")
	serve, web := start(t, "serve", "BALLAST_AGENT_ID=willing", "BALLAST_APPLY_ATTEMPTS=2"), api.Service("web")
	refusing := serve.join("agent", append(nginx, "BALLAST_AGENT_ID=refusing")...)
	old := backend.Start(t, "old")
	broken := api.Add("broken", web, "127.0.0.1:99")
	broken.Service.Options = lbr.Options{"nginxExtraLocationConfigs": []string{"no_such_directive on;"}}
	serve.Succeeds(api.Add("first", web, old.Addr))
	serve.Ends(broken, lbr.Failed)

	b := serve.browse("/ui/#/requests?only=failed")
	b.is(textOf("a.row-link"), "broken")
	b.click("a.row-link")
	b.shows(".timeline", "PENDING", "FAILED_SEND_REVERT_REQUESTS", "Failed, and undone everywhere")
	b.shows("tbody tr:has(.pill.bad)", "default/refusing", "Apply", `unknown directive "no_such_directive"`)
	b.shows("tbody tr:has(.pill.good)", "default/willing", "Undo")

	call := old.Hold(t, serve.url("/web"))
	serve.Post(api.Remove("draining", web, old.Addr))
	b.press("2")
	b.click(".filters a[href*=unfinished]")
	b.is(textOf("a.row-link"), "draining")
	b.shows("nav .badge.busy", "1")
	b.click("a.row-link")
	b.shows("main", "Waiting", "so far", "has 1 call open to "+old.Addr, "Waits until", "too late to cancel")
	b.is(`String(document.querySelector("main").textContent.includes("ballast cancel"))`, "false")
	if err := call.Finish(); err != nil {
		t.Fatal(err)
	}
	b.shows("main", "Success", "COMPLETED", "default/willing")

	b.press("3")
	b.shows("main", "1 service on any host", "2 live")
	b.shows("tbody tr:first-child", "refusing", "Live", "Up to date", "nginx")
	refusing.stop()
	serve.Expect(http.StatusOK, "2", http.MethodPost, "/load-balancer/default/count?count=2", nil)
	b.shows("main", "Gone", "1 live, 2 needed")

	proxy := newScriptedProxy(t)
	serve.join("agent", proxy.settings("BALLAST_AGENT_ID=slow")...)
	serve.Succeeds(api.Add("prompt", web, old.Addr))
	heal := proxy.makeReloads("hang")
	defer heal()
	serve.Post(api.Add("held-up", web, "127.0.0.1:99"))
	b.shows("tbody tr:has(.pill.warn)", "slow", "1 service behind, by ")
	heal()
	b.shows("tbody tr:nth-child(2)", "slow", "Up to date")

	b.excuse("status of 404")
	b.press("2/never" + kb.Enter)
	b.is(focusedText, "never")
	b.press(kb.Enter)
	b.shows("main", `there is no request "never"`)
}

func TestTheDashboardAsksForAKeyAndSurvivesOutages(t *testing.T) {
	t.Parallel()
	const key = "s3cret-key"
	broker := start(t, "nats")
	ingest := broker.join("ingest", "BALLAST_AUTH_KEY="+key, "BALLAST_CLOSE_READS=true")
	post := func(id string) {
		ingest.Expect(http.StatusOK, "WAITING", http.MethodPost, "/request", api.JSON(api.Add(id, api.Service("web"), "127.0.0.1:99")), "Authorization", "Bearer "+key)
	}
	post("before")

	b := ingest.browse("/ui/#/requests")
	b.excuse("status of 403", "status of 504", "net::ERR_")
	b.is("document.activeElement.type", "password")
	b.press("wrong" + kb.Enter)
	b.shows("main", "That key was refused")
	b.press(key + kb.Enter)
	b.is(textOf("a.row-link"), "before")
	b.shows("#alerts", "No worker is running")
	b.do(chromedp.Reload())
	b.is(textOf("a.row-link"), "before")

	ingest.kill()
	b.shows("#alerts", "Disconnected", "Ballast does not answer", "how things stood")
	b.is(textOf("#connection, a.row-link"), "Disconnected,before")
	ingest.start()
	post("after")
	b.is(textOf("#connection, a.row-link"), "Live,after,before")

	broker.signal(syscall.SIGSTOP)
	b.shows("#alerts", "Disconnected", "cannot read its store")
	broker.signal(syscall.SIGCONT)
	b.is(textOf("#connection"), "Live")
	b.press("3")
	b.shows("main", "No agent has joined", "ballast agent")

	b.click("#lock")
	b.shows("main", "needs a key")
	b.is("sessionStorage.length + localStorage.length + document.cookie", "0")
	for _, called := range append(b.requested(), b.until("location.href", "any", func(string) bool { return true })) {
		if strings.Contains(called, key) {
			t.Errorf("the key is in %s", called)
		}
	}
}
