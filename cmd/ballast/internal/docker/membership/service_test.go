package membership

import (
	"net/netip"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/request/plan"
)

// serving returns a host whose containers a and b are upstreams.
func serving(t *testing.T) *machine {
	m := newWorld(t).machine("one")
	m.run("a", "10.0.0.1")
	m.run("b", "10.0.0.2")
	m.sends("/ +b +a")
	return m
}

func TestAnEventTakesAContainerOutWithNoInspection(t *testing.T) {
	for kind, detail := range map[EventKind]string{Signaled: "15", Died: "", Paused: "", TurnedUnhealthy: "", Disconnected: "bridge"} {
		m := serving(t)
		m.event(kind, "a", detail)
		m.sends("-a")
	}
}

func TestWhatLeavesAContainerInService(t *testing.T) {
	for name, happen := range map[string]func(*machine){
		"a reload":                   func(m *machine) { m.event(Signaled, "a", "1") },
		"a restart of the process":   (*machine).restart,
		"an event of an earlier run": func(m *machine) { m.host.Observe(Event{Kind: Died, Container: "a", At: time.Unix(1, 0)}) },
		"a second network": func(m *machine) {
			m.change("a", func(c *Container) { c.Networks["another"] = netip.MustParseAddr("10.1.0.1") })
		},
		"no listing yet": func(m *machine) {
			m.host = NewHost("")
			m.host.Identify("engine", "one", m.now, m.now)
		},
		"inspections that fail": func(m *machine) {
			m.host = NewHost("")
			m.host.Identify("engine", "one", m.now, m.now)
			for id, c := range m.containers {
				m.host.Track(id, c.Labels)
			}
			m.host.SetConnected(true)
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := serving(t)
			happen(m)
			m.pass(time.Hour)
			m.sends()
		})
	}
}

func TestAStoppingContainerStaysOutUntilItRestartsOrSurvives(t *testing.T) {
	m := serving(t)
	m.event(Signaled, "a", "15")
	m.event(Signaled, "b", "15")
	m.sends("-b -a")
	m.set(m.containers["a"])
	m.pass(time.Second)
	m.change("b", func(c *Container) { c.Started = m.now })
	m.sends("/ +b")

	m.deaf["10.0.0.1:80"] = true
	for range 3 {
		m.pass(time.Minute)
		m.sends()
	}
	clear(m.deaf)
	m.pass(time.Minute)
	m.sends("+a")
}

func TestAContainerWhoseSignalDockerMayHaveDroppedWaitsForItsStopTimeout(t *testing.T) {
	m := serving(t)
	m.run("c", "10.0.0.3")
	m.event(Signaled, "a", "15")
	m.sends("-a", "+c")
	m.run("d", "10.0.0.4")
	m.run("e", "10.0.0.5")
	m.restart()
	m.event(Started, "d", "")
	m.sends("+d")
	m.pass(9 * time.Second)
	m.sends()
	m.remove("a")
	m.pass(time.Second)
	m.sends("+e")
}

func TestAContainerThatMayBeStoppingJoinsAServiceThatHasNoOther(t *testing.T) {
	m := serving(t)
	m.run("c", "10.0.0.3")
	m.restart()
	m.sends()
	m.event(Signaled, "a", "15")
	m.event(Signaled, "b", "15")
	m.sends("/ +c -b -a")
}

func TestContainersGetNewAddressesWithNoGap(t *testing.T) {
	m := serving(t)
	m.restart()
	m.host.addr = "192.0.2.1"
	for port, id := range map[uint16]string{8001: "a", 8002: "b"} {
		m.change(id, func(c *Container) {
			c.Ports = map[uint16][]netip.AddrPort{80: {netip.AddrPortFrom(netip.IPv4Unspecified(), port)}}
		})
	}
	m.host.SetConnected(false)
	m.sends()
	m.host.SetConnected(true)
	m.sends("/ +b +a -b -a")
}

func TestAnUpstreamThatOthersRemoveComesBackWithANotice(t *testing.T) {
	m := serving(t)
	m.stored.Upstreams = m.stored.Upstreams[:1]
	m.held = true
	m.sends("+a")
	m.tells("a", "something else has removed")

	m.finish()
	m.event(Paused, "b", "")
	m.sends("-b")
	m.set(m.containers["b"])
	m.sends()
	m.finish()
	if m.sends("+b"); len(m.notices) > 0 {
		t.Errorf("its own removal gave %q", m.notices)
	}
}

func TestAContainerJoinsOnceItIsHealthyAndListens(t *testing.T) {
	m := serving(t)
	m.run("c", "10.0.0.3")
	m.change("c", func(c *Container) { c.Unhealthy = true })
	m.run("d", "10.0.0.4")
	m.run("e", "10.0.0.5")
	m.deaf["10.0.0.4:80"], m.deaf["10.0.0.5:80"] = true, true
	m.sends()
	m.change("c", func(c *Container) { c.Unhealthy = false })
	m.sends("+c")
	m.deaf["10.0.0.4:80"] = false
	m.pass(time.Second)
	m.sends("+d")
	m.pass(listenTime)
	m.sends("+e")
}

func TestAnAddressThatAnotherContainerGets(t *testing.T) {
	m := serving(t)
	m.remove("a")
	m.run("c", "10.0.0.1")
	m.remove("b")
	m.run("d", "10.0.0.2", ".service=other")
	m.restart()
	m.sends("-b", "+c")
}

func TestARemovalWaitsForNoAddition(t *testing.T) {
	m := serving(t)
	m.held = true
	m.run("c", "10.0.0.3")
	m.sends("+c")
	m.run("d", "10.0.0.4")
	m.event(Died, "a", "")
	m.sends("-a", "+d")
	m.event(Died, "c", "")
	m.sends("-c")
	m.pass(time.Hour)
	m.sends()
}

func TestOtherLabelsTakeOverWhenTheLastOldContainerStops(t *testing.T) {
	m := serving(t)
	m.stored.Service.TemplateName = "kept"
	m.stored.Tag = plan.Tag(m.stored.Service)
	m.run("c", "10.0.0.3", ".path=/new")
	m.run("d", "10.0.0.4", ".path=/new")
	m.run("e", "10.0.0.5", ".pth=/bad")
	m.sends()
	m.tells("c", "differs from the service's other containers in ballast.path")
	m.tells("e", "the nearest is ballast.path")
	m.event(Signaled, "a", "15")
	m.sends("-a")
	m.event(Signaled, "b", "15")
	m.sends("/new +d +c -b")
	if m.stored.Service.TemplateName != "kept" {
		t.Errorf("got %+v", m.stored.Service)
	}
}

func TestATakeoverThatIsSlowOrRefusedDoesNotKeepTheOldContainers(t *testing.T) {
	for _, slow := range []bool{true, false} {
		m := serving(t)
		m.run("c", "10.0.0.3", ".path=/new")
		m.sends()
		m.event(Signaled, "a", "15")
		m.event(Signaled, "b", "15")
		if m.held = slow; slow {
			m.sends("/new +c -b -a")
			m.pass(handoverTime)
			m.sends("-b -a")
		} else {
			m.refuses = func(r *Request) bool { return !r.OnlyRemoves() }
			m.sends("/new +c -b -a", "-b -a")
		}
	}
}

func TestAContainerThatMayRecoverKeepsItsService(t *testing.T) {
	for _, kind := range []EventKind{TurnedUnhealthy, Paused, Died} {
		m := serving(t)
		m.change("a", func(c *Container) { c.AutoRestart = true })
		m.run("c", "10.0.0.3", ".path=/stray")
		m.remove("b")
		m.event(kind, "a", "")
		m.sends("-b -a")
		m.set(m.containers["a"])
		m.sends("/ +a")
	}
}

func TestARefusalIsRepeatedEverLessOftenAndHoldsUpNoOtherContainer(t *testing.T) {
	m := newWorld(t).machine("one")
	m.refuses = func(r *Request) bool { return r.Service.BasePath == "/taken" }
	m.run("a", "10.0.0.1", ".path=/taken")
	sent := 0
	for range 600 {
		sent += len(m.act())
		m.pass(time.Second)
	}
	if m.tells("a", "refused"); sent != 15 {
		t.Errorf("sent %d requests in ten minutes", sent)
	}
	m.service.RoutesFreed()
	m.sends("/taken +a")
	m.run("b", "10.0.0.2")
	m.sends("/ +b")
}

func TestTwoHostsAndAnOperatorShareAService(t *testing.T) {
	one := serving(t)
	two := one.machine("two")
	one.addByHand("10.0.0.9")
	two.run("c", "10.0.0.1")
	two.run("d", "10.0.0.9")
	two.run("e", "10.0.0.5")
	two.sends("+e")
	two.tells("c", "Docker host one-")
	two.tells("d", "added by other means")
	one.sends()

	two.remove("d")
	two.sends()
	one.remove("a")
	one.sends("-a")
	two.sends("+c")
}

func TestADefinitionThatHasUpstreamsByHandStays(t *testing.T) {
	m := newWorld(t).machine("one")
	m.addByHand("10.0.0.9")
	m.run("a", "10.0.0.1", `.options={"ballast": {"rollout": true}}`)
	m.held = true
	m.sends("+a")
	m.tells("a", "ignores ballast.options, ballast.path")
	m.tells("a", "rollout in ballast.options does not apply")
}

func TestADrainOutlastsTheRestartOfItsContainer(t *testing.T) {
	m := serving(t)
	m.stored.Upstreams[1].Drained = true
	m.event(Died, "a", "")
	m.sends()
	// It comes back on another port, as one that is published at random does.
	m.remove("a")
	m.run("a", "10.0.0.1", ".port=81")
	m.sends("+a drained", "-a")
	m.remove("a")
	m.sends("-a")
}

func TestAHostThatIsRenamedKeepsItsUpstreams(t *testing.T) {
	m := serving(t)
	m.name = "renamed"
	m.host.Identify("engine", m.name, m.now, m.now)
	m.sends("+b", "+a")
	m.remove("a")
	m.restart()
	m.sends("-a")
}

func TestARefusedContainerJoinsOnceAnotherHostHasGotTheRoute(t *testing.T) {
	w := newWorld(t)
	one, two := w.machine("one"), w.machine("two")
	w.refuses = func(*Request) bool { return true }
	one.run("a", "10.0.0.1")
	one.sends("/ +a")
	w.refuses = func(*Request) bool { return false }
	two.run("b", "10.0.0.2")
	two.sends("/ +b")
	one.sends("+a")
}
