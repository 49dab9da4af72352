package worker

import (
	"reflect"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

func TestDeletedServicesStayForAnAgentThatNeedsThem(t *testing.T) {
	t.Parallel()
	a, ctx := newRetentionFixture(t), t.Context()
	writer, _, err := a.State.OpenWriter(ctx)
	a.check(err)
	deleted := record.Service{ID: "web", Generation: 2, FormerGroups: []string{"edge", "empty"}}
	a.check(writer.Commit(ctx, record.Commit{Services: []record.Service{deleted}, Unlock: []events.Route{{Group: "edge", Path: "/"}}}))
	leader := &term{store: a.Store, writer: writer, log: testenv.Log(t)}

	key := events.AgentKey{Group: "edge", Instance: "1"}
	current := events.Presence{Agent: key, Liveness: events.Lost, Features: []events.Feature{events.FeatureExpiry}}
	diverged := current
	diverged.Diverged = "the store has been replaced"
	for name, c := range map[string]struct {
		agent     events.Presence
		leftovers int
		expiry    record.Expiry
	}{
		"of the first release": {events.Presence{Agent: key, Liveness: events.Live}, 1, record.Expiry{Groups: []string{}}},
		"diverged":             {diverged, 1, record.Expiry{Groups: []string{}}},
		"lost":                 {current, 2, record.Expiry{Below: 2, Groups: []string{"edge"}}},
	} {
		_, err := a.Agents.Join(ctx, c.agent)
		a.check(err)
		expiry, leftovers, err := leader.sweep(ctx, time.Now().Add(time.Minute))
		if err != nil || len(leftovers) != c.leftovers || !reflect.DeepEqual(expiry, c.expiry) {
			t.Errorf("with an agent that is %s, the sweep gave %+v, %+v, %v", name, expiry, leftovers, err)
		}
	}
	if _, young, _ := leader.sweep(ctx, time.Now().Add(-time.Minute)); len(young) > 0 {
		t.Errorf("%+v would go before their time", young)
	}
}
