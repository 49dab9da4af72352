package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/platform/natsconn"
)

// reach lists, for each subject, who is heard by whom. Control also hears itself on all of them.
var reach = map[string][]string{
	"ballast.requests.submit":     {"scheduler to control"},
	"ballast.calls.submit":        {"scheduler to control"},
	"ballast.calls.cancel":        {"scheduler to control"},
	"ballast.requests.status.web": {"control to scheduler"},
	"ballast.requests.rejected":   {"control to scheduler"},

	"ballast.outcomes.web": {"agent to control", "balancer to control"},
	"ballast.weights.web":  {"control to agent", "control to balancer"},
	"$JS.API.DIRECT.GET.KV_BALLAST_WEIGHTS.$KV.BALLAST_WEIGHTS.web": {"balancer to control"},

	"ballast.reports.edge.one":                     {"agent to control"},
	"ballast.files.edge":                           {"control to agent"},
	"$KV.BALLAST_FLEET.agent.edge.one":             {"agent to control"},
	"$JS.API.STREAM.INFO.KV_BALLAST_STATE":         {"agent to control"},
	"$JS.API.STREAM.MSG.GET.KV_BALLAST_STATE":      {"agent to control"},
	"$JS.API.CONSUMER.CREATE.KV_BALLAST_STATE.c":   {"agent to control"},
	"$JS.API.CONSUMER.CREATE.BALLAST_COMMANDS.c":   {"agent to control"},
	"$JS.API.CONSUMER.MSG.NEXT.BALLAST_COMMANDS.c": {"agent to control"},

	"ballast.commands.edge.web":                       nil,
	"_INBOX.someone":                                  nil,
	"$SRV.INFO":                                       nil,
	"$KV.BALLAST_STATE.svc.web":                       nil,
	"$KV.BALLAST_STATE.lock.edge.web":                 nil,
	"$KV.BALLAST_REQUESTS.req.one":                    nil,
	"$KV.BALLAST_FLEET.lease.worker":                  nil,
	"$KV.BALLAST_CONFIG.key.one":                      nil,
	"$KV.BALLAST_WEIGHTS.web":                         nil,
	"$JS.ACK.BALLAST_SUBMIT.ingest.1.1.1.1.1":         nil,
	"$JS.API.INFO":                                    nil,
	"$JS.API.STREAM.LIST":                             nil,
	"$JS.API.STREAM.CREATE.MINE":                      nil,
	"$JS.API.STREAM.UPDATE.KV_BALLAST_STATE":          nil,
	"$JS.API.STREAM.PURGE.KV_BALLAST_STATE":           nil,
	"$JS.API.STREAM.DELETE.KV_BALLAST_STATE":          nil,
	"$JS.API.STREAM.MSG.DELETE.BALLAST_COMMANDS":      nil,
	"$JS.API.STREAM.SNAPSHOT.KV_BALLAST_CONFIG":       nil,
	"$JS.API.STREAM.INFO.KV_BALLAST_CONFIG":           nil,
	"$JS.API.STREAM.MSG.GET.KV_BALLAST_CONFIG":        nil,
	"$JS.API.DIRECT.GET.KV_BALLAST_CONFIG":            nil,
	"$JS.API.CONSUMER.LIST.KV_BALLAST_STATE":          nil,
	"$JS.API.CONSUMER.CREATE.KV_BALLAST_CONFIG.c":     nil,
	"$JS.API.CONSUMER.CREATE.KV_BALLAST_FLEET.c":      nil,
	"$JS.API.CONSUMER.CREATE.KV_BALLAST_REQUESTS.c":   nil,
	"$JS.API.CONSUMER.DELETE.BALLAST_SUBMIT.ingest":   nil,
	"$JS.API.CONSUMER.MSG.NEXT.BALLAST_SUBMIT.ingest": nil,
}

// checkReach has every role speak and listen on every subject.
func checkReach(t *testing.T, url string) {
	conns, heard := map[natsconn.Role]*nats.Conn{}, map[natsconn.Role]chan *nats.Msg{}
	flush := func() {
		for _, conn := range conns {
			if err := conn.Flush(); err != nil {
				t.Fatal(err)
			}
		}
	}
	for _, role := range natsconn.Roles() {
		conns[role], heard[role] = logIn(t, url, role), make(chan *nats.Msg, len(reach)*len(natsconn.Roles()))
		for subject := range reach {
			mustNATS[*nats.Subscription](t)(conns[role].ChanSubscribe(subject, heard[role]))
		}
	}
	flush()
	for role, conn := range conns {
		for subject := range reach {
			if err := conn.Publish(subject, []byte(role)); err != nil {
				t.Fatal(err)
			}
		}
	}
	// After one round the server has passed everything on, and after two it has arrived.
	flush()
	flush()

	got := map[string][]string{}
	for listener, messages := range heard {
		for len(messages) > 0 {
			msg := <-messages
			got[msg.Subject] = append(got[msg.Subject], fmt.Sprintf("%s to %s", msg.Data, listener))
		}
	}
	for subject, allowed := range reach {
		want := slices.Sorted(slices.Values(append([]string{"control to control"}, allowed...)))
		slices.Sort(got[subject])
		if !slices.Equal(got[subject], want) {
			t.Errorf("%s goes from %q, want %q", subject, got[subject], want)
		}
	}
}

func TestEachRoleReachesOnlyItsOwnSubjects(t *testing.T) {
	t.Parallel()
	checkReach(t, start(t, "nats", rolePasswords()...).nats)
}

func TestYourOwnServerGivesTheSamePermissions(t *testing.T) {
	t.Parallel()
	checkReach(t, startOwnServer(t, withRoles(t, "")).nats)
}
