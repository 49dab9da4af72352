package backup

import (
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func definition(id string) string {
	return fmt.Sprintf(`"service":{"serviceId":%q,"serviceBasePath":"/","loadBalancerGroups":["g"]}`, id)
}

// state is a service as Baragon lists it.
func state(id string, addresses ...string) string {
	upstreams, _ := json.Marshal(append([]string{}, addresses...))
	return fmt.Sprintf(`{%s,"upstreams":%s}`, definition(id), upstreams)
}

func list(items ...string) string { return "[" + strings.Join(items, ",") + "]" }

func mustRead(t *testing.T, text string) Source {
	t.Helper()
	source, err := Read([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return source
}

func TestAFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	clean := list(state("wéb", "a:1"))
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean + "\r\n")
	want := mustRead(t, clean)
	if len(want.Services) != 1 || want.Services[0].Service.ID != "wéb" || want.Services[0].Upstreams[0].Address != "a:1" {
		t.Fatalf("read %+v", want)
	}
	for _, text := range []string{
		"\uFEFF" + clean, utf16, "// Saved on Monday.\r\n" + list(state("wéb", "a:1"), "") + " /* the end */",
		"/* one */" + state("wéb", "a:1"), strings.Replace(clean, "upstreams", "Upstreams", 1),
	} {
		if got := mustRead(t, text); !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v", text, got)
		}
	}
}

func TestAFileThatCannotBeUsedIsRefusedWithItsCause(t *testing.T) {
	for text, cause := range map[string]string{
		"":                               "is empty",
		"[\n{":                           "line 2, column 2",
		"[\"caf\xe9\"]":                  "byte 0xE9 is not UTF-8",
		"7":                              "cannot be a JSON number",
		"null":                           "neither Baragon's state",
		`{"code":403}`:                   "neither Baragon's state",
		`{"format":1}`:                   "neither Baragon's state",
		`{"services":[]}`:                "neither Baragon's state",
		`{"format":"1","services":[]}`:   "format cannot be a JSON string",
		`{"aliases":"other","format":3}`: "has format 3, and this release reads format 2; upgrade Ballast",

		`{"format":1,"services":[],"target_counts":[]}`:             `"target_counts" is not a field`,
		`{"format":1,"services":[],"targetCounts":[{"group":"g"}]}`: "targetCounts[0] has no count",
	} {
		if _, err := Read([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q gave %v, want %q", text, err, cause)
		}
	}
}

func TestAServiceAtFaultSpoilsNoOther(t *testing.T) {
	source := mustRead(t, list(
		"7", "{}", state("address", "no address"), "{"+definition("misspelled")+`,"upstream":["a:1"]}`,
		state("twice"), state("twice", "a:1"), strings.Replace(state("good"), `"serviceId"`, `"colour":1,"serviceId"`, 1),
	))
	want := []Failure{
		{"service number 1", "it cannot be a JSON number"},
		{"service number 2", "service is missing"},
		{"service address", `upstreams[0].upstream is "no address", which is not an address`},
		{"service misspelled", "upstreams is missing"},
		{"service twice", "it is listed more than once"},
		{"service twice", "it is listed more than once"},
	}
	if !slices.EqualFunc(source.Unreadable, want, func(a, b Failure) bool { return a.Subject == b.Subject && strings.HasPrefix(a.Reason, b.Reason) }) {
		t.Errorf("set aside %q", source.Unreadable)
	}
	if len(source.Services) != 1 || !slices.Equal(source.Warnings, []string{`service good: service."colour" is not a field, and was ignored`}) {
		t.Errorf("read %+v, with the warnings %q", source.Services, source.Warnings)
	}
}

func TestABackupHoldsTheDeepestOptionsThatARequestMay(t *testing.T) {
	const depth = limit.Nesting - 3
	options := `"options":{"x":` + strings.Repeat("[", depth) + strings.Repeat("]", depth) + `},"serviceId"`
	service := "{" + strings.Replace(definition("web"), `"serviceId"`, options, 1) + `,"upstreams":[],"routes":[{"group":"g","path":"/"}]}`
	if source := mustRead(t, `{"format":1,"services":[`+service+`]}`); len(source.Services) != 1 {
		t.Errorf("set aside %q", source.Unreadable)
	}
}

func TestRoutesMustFitTheirDefinition(t *testing.T) {
	service := lbr.Service{BasePath: "/a", AdditionalPaths: []string{"/b", "/a"}, Groups: []string{"g", "h"}, Domains: []string{"X.test"}}
	for text, cause := range map[string]string{
		"g:/a g:/b h:/a h:/b":                       "",
		"g:/a g:/b g:x.test/b g:x.test/a h:/a h:/b": "",
		"":                               "there are none",
		"g:/a g:/b":                      `group "h" has none`,
		"g:/a g:/b h:/a h:/b h:x.test/a": `group "h" has no route for "x.test/b"`,
		"i:/a":                           `routes[0] has the group "i"`,
		"g:X.test/a":                     `routes[0] has the domain "X.test"`,
		"g:/c":                           `routes[0] has the path "/c"`,
		"g:/a g:/a":                      "routes[1] is given twice",
		strings.Repeat("g:/a ", 301):     "the limit is 300",
	} {
		var routes []events.Route
		for word := range strings.FieldsSeq(text) {
			group, rest, _ := strings.Cut(word, ":")
			domain, path, _ := strings.Cut(rest, "/")
			routes = append(routes, events.Route{Group: group, Domain: domain, Path: "/" + path})
		}
		if err := CheckRoutes(service, routes); (err == nil) != (cause == "") || !strings.Contains(fmt.Sprint(err), cause) {
			t.Errorf("%.50q gave %v, want %q", text, err, cause)
		}
	}
}

// tell lists a plan's calls, with a bar between stages, and then what it leaves.
func tell(plan Plan) string {
	var words []string
	for _, stage := range plan.Stages {
		for _, change := range stage {
			for _, call := range change.Calls {
				var request lbr.Request
				_ = json.Unmarshal(call.Body, &request)
				if call.Queued {
					call.Path += fmt.Sprintf("(%s %s =%d -%d)", request.ID, request.Service.ID, len(request.ReplaceUpstreams), len(request.RemoveUpstreams))
				}
				words = append(words, call.Path)
			}
		}
		words = append(words, "|")
	}
	return fmt.Sprint(strings.Join(words, " "), " equal ", plan.Equal, " ", plan.Failures)
}

func TestPlansForBaragonsState(t *testing.T) {
	source := mustRead(t, list(state("new", "a:1"), state("same", "b:1", "a:1"), state("grown", "a:1", "b:1"), state("emptied"), state("idle")))
	target := Target{mustRead(t, list(state("same", "a:1", "b:1"), state("grown", "a:1"), state("emptied", "a:1"), state("extra"))).Backup, []string{"g"}}
	for overwrite, want := range map[bool]string{
		false: "/request(run-2 idle =0 -0) | | /request(run-1 new =1 -0) | equal 1 [" +
			"{service grown Ballast has it with other upstreams; --overwrite replaces it} " +
			"{service emptied Ballast has it with other upstreams; --overwrite replaces it}]",
		true: "/request(run-3 emptied =0 -1) /request(run-4 emptied =0 -0) /request(run-5 idle =0 -0) | " +
			"/request(run-2 grown =2 -0) | /request(run-1 new =1 -0) | equal 1 []",
	} {
		if got := tell(NewPlan(source, target, overwrite, "run")); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestPlansForABackup(t *testing.T) {
	backup := func(domain, group string, count int) Source {
		return mustRead(t, fmt.Sprintf(`{"format":1,"services":[{"upstreams":["a:1"],"routes":[{"group":"g","domain":%q,"path":"/"}],
			"service":{"serviceId":"web","serviceBasePath":"/","loadBalancerGroups":["g"],"domains":["a.test"]}}],
			"aliases":[{"name":"a/b","groups":[%q],"domains":[],"edgeCacheDomains":[]}],"targetCounts":[{"group":"g","count":%d}]}`, domain, group, count))
	}
	source, other := backup("", "g", 0), backup("a.test", "h", 3)
	for _, test := range []struct {
		target    Backup
		overwrite bool
		want      string
	}{
		{Backup{}, false, "| | /restore(run-1 web =1 -0) /aliases/a%2Fb /load-balancer/g/count?count=0 | equal 0 []"},
		{source.Backup, true, "| | | equal 3 []"},
		{other.Backup, true, "| /restore(run-1 web =1 -0) | /aliases/a%2Fb /load-balancer/g/count?count=0 | equal 0 []"},
		{other.Backup, false, "| | | equal 0 [{service web Ballast has it with other routes; --overwrite replaces it} " +
			`{alias "a/b" Ballast has it with other groups or domains; --overwrite replaces it} ` +
			`{the target count of group "g" Ballast has it with the value 3; --overwrite replaces it}]`},
	} {
		if got := tell(NewPlan(source, Target{Backup: test.target}, test.overwrite, "run")); got != test.want {
			t.Errorf("got  %s\nwant %s", got, test.want)
		}
	}
}

func TestABackupKeepsWeightsInAFormatThatOlderReleasesRefuse(t *testing.T) {
	for fields, format := range map[string]int{`"weight":100`: 1, `"weight":0`: 2, `"weight":7,"drained":true`: 2, `"drained":true`: 2} {
		upstream := `{"upstream":"a:1","group":"default",` + fields + `}`
		source := mustRead(t, fmt.Sprintf(`{"format":%d,"services":[{%s,"upstreams":[%s],"routes":[{"group":"g","path":"/"}]}]}`, format, definition("web"), upstream))
		if got := FormatFor(source.Services); got != format {
			t.Errorf("%s needs format %d, want %d", fields, got, format)
		}
		var want lbr.Upstream
		var sent lbr.Request
		_ = json.Unmarshal([]byte(upstream), &want)
		_ = json.Unmarshal(NewPlan(source, Target{}, false, "run").Stages[lastStage][0].Calls[0].Body, &sent)
		if len(sent.ReplaceUpstreams) != 1 || sent.ReplaceUpstreams[0] != want {
			t.Errorf("%s is imported as %+v", fields, sent.ReplaceUpstreams)
		}
	}
}

func TestAnAddressThatBallastLookedUpIsNoDifference(t *testing.T) {
	text := strings.Replace(state("web", "a:1"), `"serviceId"`, `"preResolveUpstreamDNS":true,"serviceId"`, 1)
	stored := mustRead(t, text)
	stored.Services[0].Upstreams[0].ResolvedAddress = "127.0.0.1:1"
	if plan := NewPlan(mustRead(t, text), Target{Backup: stored.Backup}, false, "run"); plan.Equal != 1 {
		t.Error(tell(plan))
	}
}

func TestAServiceLargerThanARequestGoesInParts(t *testing.T) {
	source := mustRead(t, state("web"))
	want := make([]lbr.Upstream, limit.Upstreams/2)
	for n := range want {
		long := strings.Repeat("x", limit.IDBytes)
		want[n] = lbr.Upstream{Address: fmt.Sprint("a:", n+1), RequestID: long, RackID: long, Group: "default"}
	}
	want[len(want)-1].RequestID = ""
	source.Services[0].Upstreams = want

	calls := NewPlan(source, Target{LiveGroups: []string{"g"}}, false, "run").Stages[lastStage][0].Calls
	var got []lbr.Upstream
	for _, call := range calls {
		parsed, err := parse.Request(call.Body)
		if err != nil || parsed.Refusal != nil {
			t.Fatal(err, parsed.Refusal)
		}
		if len(parsed.Request.ReplaceUpstreams) > 0 {
			got = parsed.Request.ReplaceUpstreams
		}
		for _, added := range parsed.Request.AddUpstreams {
			added.RequestID = cmp.Or(added.RequestID, parsed.Request.ID)
			got = append(got, added)
		}
	}
	if len(calls) != 2 || len(got) != len(want) || got[0] != want[len(want)-1] || !slices.Equal(got[1:], want[:len(want)-1]) {
		t.Errorf("%d calls give %d upstreams", len(calls), len(got))
	}
}

// FuzzRead checks that whatever is read can be planned, and then needs nothing more.
func FuzzRead(f *testing.F) {
	f.Add(list(state("web", "a:1"), state("idle")))
	f.Add(`{"format":1,"services":[{` + definition("web") + `,"upstreams":null,"routes":[{"group":"g","path":"/"}]}],"aliases":[{}]} // end`)
	f.Fuzz(func(t *testing.T, text string) {
		source, err := Read([]byte(text))
		if err != nil {
			return
		}
		source.Aliases, source.TargetCounts = nil, nil
		first := NewPlan(source, Target{LiveGroups: source.Groups()}, false, "run")
		again := NewPlan(source, Target{Backup: source.Backup}, false, "run")
		if want := len(source.Services); len(slices.Concat(first.Stages[:]...)) != want || again.Equal != want {
			t.Errorf("%d services give %s, and then %s", want, tell(first), tell(again))
		}
	})
}
