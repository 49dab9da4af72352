package membership

import (
	"testing"

	"github.com/ballast-lb/ballast/internal/request/plan"
)

// rivals returns a host on which web has the container a, and the service next has b, which wants the same route.
// Each service has a model of Ballast to itself, so only the claim can keep b out.
func rivals(t *testing.T) (web, next *machine) {
	web = newWorld(t).machine("one")
	web.run("a", "10.0.0.1")
	web.sends("/ +a")
	next = newWorld(t).machine("one")
	next.host, next.service = web.host, NewService("next", func() string { return "request" })
	web.run("b", "10.0.0.2", ".service=next")
	next.sends()
	next.tells("b", "the service web has the path /")
	return web, next
}

func TestAContainerThatMayRecoverKeepsItsRouteFromAnotherService(t *testing.T) {
	for _, kind := range []EventKind{TurnedUnhealthy, Paused, Died, Disconnected} {
		web, next := rivals(t)
		web.change("a", func(c *Container) { c.AutoRestart = true })
		web.event(kind, "a", "bridge")
		web.sends("-a")
		next.sends()
		web.set(web.containers["a"])
		next.sends()
		web.sends("/ +a")

		web.event(kind, "a", "bridge")
		web.sends("-a")
		web.remove("a")
		web.sends()
		next.sends("/ +b")
	}
}

func TestARenamedServiceReplacesTheOldOneInOneRequest(t *testing.T) {
	web, next := rivals(t)
	web.event(Signaled, "a", "15")
	web.sends()
	next.sends("/ +b replacing web")

	// The replacement is slow or refused here.
	web.pass(handoverTime)
	web.sends("-a")
}

func TestAnOfferLapsesEvenIfItsServiceCannotBeRead(t *testing.T) {
	web, next := rivals(t)
	web.event(Signaled, "a", "15")
	web.sends()
	next.now = web.now.Add(handoverTime)
	next.sends("/ +b")
}

func TestAContainerThatIsNotInspectedYetKeepsItsRoute(t *testing.T) {
	web, next := rivals(t)
	web.host.Forget("a")
	web.host.Track("a", web.containers["a"].Labels)
	web.sends()
	next.sends()
}

func TestAServiceWithMoreThanLabelsGaveItIsNotReplaced(t *testing.T) {
	for name, add := range map[string]func(*machine){
		"a template": func(m *machine) {
			m.stored.Service.TemplateName = "kept"
			m.stored.Tag = plan.Tag(m.stored.Service)
		},
		"an upstream": func(m *machine) { m.addByHand("10.0.0.9") },
	} {
		t.Run(name, func(t *testing.T) {
			web, next := rivals(t)
			add(web)
			web.event(Signaled, "a", "15")
			web.sends("-a")
			next.sends("/ +b")
		})
	}
}

func TestAClaimCoversOnlyItsOwnRoutes(t *testing.T) {
	for label, want := range map[string]string{".path=/next": "/next +c", ".domains=example.com": "/ +c", ".groups=other": "/ +c"} {
		web, next := rivals(t)
		web.run("c", "10.0.0.3", ".service=next", label)
		next.sends(want)
	}
}

func TestAClaimEndsWhenAnotherHostGivesItsRouteAway(t *testing.T) {
	web, next := rivals(t)
	web.event(Paused, "a", "")
	web.sends("-a")
	two := next.machine("two")
	two.service = NewService("next", func() string { return "request" })
	two.run("c", "10.0.0.3", ".service=next")
	two.sends("/ +c")
	next.sends("+b")

	web.set(web.containers["a"])
	web.sends()
	web.tells("a", "the service next has the path /")
}
