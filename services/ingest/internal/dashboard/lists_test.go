package dashboard

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/plainjson"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

func (c *catalog) commit(id string, state *events.Desired) {
	c.apply(store.ServiceEntry{Service: record.Service{ID: id, State: state}})
}

func TestServicesAreSearchedAndFiltered(t *testing.T) {
	c := newCatalog()
	c.commit("web", desired("web", "10.0.0.1:80"))
	c.commit("Old-Web", desired("Old-Web", "10.0.0.2:80"))
	c.commit("bare", desired("bare"))
	c.commit("gone", desired("gone"))
	c.all()
	c.commit("gone", nil)
	pulses := map[string]*trafficSummary{"web": {Calls: 1}, "Old-Web": {Calls: 1, Shed: 1}}
	for query, want := range map[Query]string{
		{}:                                "Old-Web bare web",
		{Page: math.MaxInt}:               "Old-Web bare web",
		{Search: " web "}:                 "web Old-Web",
		{Search: "SHOP.example/old"}:      "Old-Web",
		{Search: "edge 0.0.1:"}:           "web",
		{Search: "gone"}:                  "",
		{Only: "busy"}:                    "Old-Web web",
		{Only: "unwell"}:                  "Old-Web bare",
		{Only: "unwell", Search: "10.0."}: "Old-Web",
	} {
		var got []string
		for _, row := range findServices(c.all(), query, func(token string) *trafficSummary { return pulses[token] }).Rows {
			got = append(got, row.ID)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%+v finds %q, want %q", query, got, want)
		}
	}
}

func TestAServiceNeedsALookOnlyOnceNoNodeIsInService(t *testing.T) {
	state := desired("web", "a", "a", "b", "c")
	state.Upstreams[0].Drained, state.Upstreams[2].Drained, state.Upstreams[3].Weight = true, true, lbr.NewWeight(0)
	for unwell, want := range []NodeCounts{{NodeCount: 3, InService: 1, Drained: 1}, {NodeCount: 3, Drained: 2}} {
		c := newCatalog()
		c.commit("web", state)
		list := findServices(c.all(), Query{}, func(string) *trafficSummary { return nil })
		if got := list.Rows[0].NodeCounts; got != want || list.Counts["unwell"] != unwell {
			t.Errorf("the counts are %+v and %v, want %+v", got, list.Counts, want)
		}
		state.Upstreams[1].Drained = true
	}
}

func TestARequestLogKeepsEveryUnfinishedRequestAndOnlyTheLatestFinished(t *testing.T) {
	l := newRequestLog()
	l.apply(store.Activity{Request: &record.Request{ID: "stuck", ServiceID: "web"}})
	l.historyOf("web")
	l.historyOf("other")
	for i := range uint64(recentRequests + 1) {
		id := fmt.Sprint("r", i)
		l.apply(store.Activity{Sequence: i + 1, Request: &record.Request{ID: id, ServiceID: "web"}})
		l.apply(store.Activity{Result: &events.Status{Response: lbr.Response{RequestID: id, State: lbr.Failed}}})
	}
	list := findRequests(l.rows(""), Query{Page: math.MaxInt})
	if list.Counts["failed"] != recentRequests || list.Counts["unfinished"] != 1 || list.Rows[len(list.Rows)-1].ID != "stuck" {
		t.Errorf("the last page is %s", string(plainjson.Encode(list, "  ")))
	}
	if l.histories["web"] != nil || l.histories["other"] == nil {
		t.Error("only a service that has lost a request must be read again")
	}
}

func TestARequestLogPassesOverActivityThatItDoesNotShow(t *testing.T) {
	l := newRequestLog()
	l.apply(store.Activity{Request: &record.Request{ID: "swap", ServiceID: "web"}})
	l.apply(store.Activity{Promotion: &record.Promotion{RequestID: "swap"}})
	l.apply(store.Activity{})
	if rows := l.rows(""); len(rows) != 1 || rows[0].State != lbr.Waiting {
		t.Errorf("the log has %s", plainjson.Encode(rows, "  "))
	}
}
