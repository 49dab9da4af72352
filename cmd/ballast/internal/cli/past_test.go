package cli

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// parseRequests reads requests between commas. In one, +a adds, +a:0 adds with a weight, -a removes and =a replaces.
// "only" sets upstreamUpdateOnly, and "later" is a pause of a day.
func parseRequests(text string) (requests []pastRequest) {
	var at time.Time
	for words := range strings.SplitSeq(text, ",") {
		request := &lbr.Request{Action: lbr.Update}
		for word := range strings.FieldsSeq(words) {
			upstream := parseUpstreams(word[1:])
			switch {
			case word == "only":
				request.UpstreamUpdateOnly = true
			case word == "later":
				at = at.Add(24 * time.Hour)
			case word[0] == '+':
				request.AddUpstreams = append(request.AddUpstreams, upstream...)
			case word[0] == '-':
				request.RemoveUpstreams = append(request.RemoveUpstreams, upstream...)
			default:
				request.ReplaceUpstreams = append(request.ReplaceUpstreams, upstream...)
			}
		}
		requests = append(requests, pastRequest{Request: request, at: at})
	}
	return requests
}

func parseUpstreams(text string) (upstreams []lbr.Upstream) {
	for word := range strings.FieldsSeq(text) {
		address, weight, _ := strings.Cut(word, ":")
		upstream := lbr.Upstream{Address: address}
		if n, err := strconv.Atoi(weight); err == nil {
			upstream.Weight = lbr.NewWeight(n)
		}
		upstreams = append(upstreams, upstream)
	}
	return upstreams
}

func TestTheUpstreamsBeforeTheLastChange(t *testing.T) {
	t.Parallel()
	const never, unknown = "(never changed)", "(unknown)"
	for _, c := range []struct{ name, requests, today, want string }{
		{"a first deploy", "+a +b", "a b", never},
		{"lists", "+a, +b -a", "b", "a"},
		{"a replacement", "+a, +b, =c", "c", "a b"},
		{"a repeat changes nothing", "+a, +b -a, +b -a, =b", "b", "a"},
		{"a swap of one among others", "+a +k, +l -k, +b -a", "b l", "a l"},
		{"additions and then removals", "+a, +b, +c, +d, -a, -b", "c d", "a b"},
		{"one at a time", "+a, +b, +c, -b, +d, -a", "c d", "a b"},
		{"two swaps in several requests", "+a, +b, -a, +c, -b", "c", "b"},
		{"removals and then additions", "+a +b, -a, -b, +c, +d", "c d", "a b"},
		{"by weight", "+a, +b:10, +b, +a:0, -a", "b", "a"},
		{"by weight in one request", "+a, +b +a:0, -a", "b", "a"},
		{"a lone addition", "+a, +b", "a b", "a"},
		{"a lone removal", "+a +b, -a", "b", "a b"},
		{"a removal long after an addition", "+a, +b, later -a", "b", "a b"},
		{"a removal that matched nothing", "+a, +b -a -x", "b", "a"},
		{"a trial that was taken back", "+a, +b -a, +c, -c", "b", "b c"},
		{"the start has expired", "+b -a", "b k", "a k"},
		{"only a replacement is kept", "only =b", "b", unknown},
		{"a replacement of more than is known", "only +c, =b", "b", unknown},
		{"two replacements are kept", "only =b, =c", "c", "b"},
		{"the requests do not lead to today", "=a, =b", "c", unknown},
	} {
		history, got := newPast(parseRequests(c.requests), parseUpstreams(c.today)), unknown
		if point := history.beforeLastChange(); point >= history.known {
			got = strings.Join(plan.Addresses(history.upstreamsAt(point).list()), " ")
		} else if history.neverChanged() {
			got = never
		}
		if got != c.want {
			t.Errorf("%s: %s gives %s, want %s", c.name, c.requests, got, c.want)
		}
	}
}
