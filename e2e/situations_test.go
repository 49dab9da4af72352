package e2e

import (
	"slices"
	"sync"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/situation"
)

// `make bench` compares the long forms with round robin. These are too short for that, so each
// has a floor: what round robin gets by arithmetic, less what so few calls leave to chance.
func TestTheDefaultPolicyCausesNoOutage(t *testing.T) {
	t.Parallel()
	floors := map[string]situation.Result{
		"survivor":  {During: 49},
		"flaky":     {During: 94},
		"hiccup":    {During: 70, After: 95},
		"slowed":    {During: 100},
		"throttled": {During: 90},
	}
	serve := start(t, "serve")
	var playing sync.WaitGroup
	defer playing.Wait()
	for _, s := range situation.All() {
		s = s.Short()
		nodes := serveSituation(t, serve, s)
		playing.Go(func() {
			got, err := s.Play(t.Context(), serve.url("/"+s.Name), nodes, 1)
			t.Logf("%s: %+v", s.Name, got)
			if want := floors[s.Name]; err != nil || want.During == 0 || got.During < want.During || got.After < want.After {
				t.Errorf("%s: success is %+v, want at least %+v; error = %v", s.Title, got, want, err)
			}
		})
	}
}

func TestHAProxyShedsAFailingNodeUnlessWeightsAreTurnedOff(t *testing.T) {
	t.Parallel()
	for setting, sheds := range map[string]bool{"BALLAST_PROXY_WEIGHTS=": true, "BALLAST_PROXY_WEIGHTS=false": false} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			all := situation.All()
			s := all[slices.IndexFunc(all, func(s situation.Situation) bool { return s.Name == "throttled" })].Short()
			serve := start(t, "serve", append(useDriver(t, "haproxy"), setting)...)
			got, err := s.Play(t.Context(), serve.url("/"+s.Name), serveSituation(t, serve, s), 1)
			// Round robin gives the failing node a third of the calls.
			if err != nil || got.During < 65 || (got.During > 70) != sheds {
				t.Errorf("%s: success is %.1f%%; error = %v", s.Title, got.During, err)
			}
		})
	}
}

// serveSituation starts a situation's nodes, and adds them as a service of its name.
func serveSituation(t *testing.T, serve *process, s situation.Situation) (nodes []*situation.Node) {
	t.Helper()
	var addresses []string
	for range s.Nodes {
		node, err := s.StartNode(testenv.FreeAddr(t))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(node.Stop)
		nodes, addresses = append(nodes, node), append(addresses, node.Addr)
	}
	serve.Succeeds(api.Add(s.Name, api.Service(s.Name), addresses...))
	return nodes
}
