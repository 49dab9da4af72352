package parse

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const plain = `{"loadBalancerRequestId":"r1","loadBalancerService":{"serviceId":"web","owners":["zoë@example.com"],` +
	`"serviceBasePath":"/web","loadBalancerGroups":["default"]},"addUpstreams":[{"upstream":"10.0.0.1:80"}],"removeUpstreams":[]}`

func plainRequest() lbr.Request {
	return lbr.Request{
		ID: "r1", Action: lbr.Update,
		Service: lbr.Service{
			ID: "web", Owners: []string{"zoë@example.com"}, BasePath: "/web", Groups: []string{"default"},
			AdditionalPaths: []string{}, Domains: []string{}, EdgeCacheDomains: []string{},
		},
		AddUpstreams:    []lbr.Upstream{{Address: "10.0.0.1:80", Group: "default"}},
		RemoveUpstreams: []lbr.Upstream{}, ReplaceUpstreams: []lbr.Upstream{},
	}
}

// edit returns the plain request with each old text replaced by the one after it.
func edit(pairs ...string) string {
	body := plain
	for i := 0; i < len(pairs); i += 2 {
		if !strings.Contains(body, pairs[i]) {
			panic("the request has no " + pairs[i])
		}
		body = strings.Replace(body, pairs[i], pairs[i+1], 1)
	}
	return body
}

func withField(field string) string {
	return edit(`"removeUpstreams":[]`, `"removeUpstreams":[],`+field)
}

func withServiceField(field string) string {
	return edit(`"serviceId":"web"`, `"serviceId":"web",`+field)
}

func withUpstream(upstream string) string { return edit(`{"upstream":"10.0.0.1:80"}`, upstream) }

func readBody(t *testing.T, body string) Parsed {
	t.Helper()
	parsed, err := Request([]byte(body))
	if err != nil {
		t.Fatal(err)
	}
	return parsed
}

func accepted(t *testing.T, body string) *lbr.Request {
	t.Helper()
	parsed := readBody(t, body)
	if parsed.Refusal != nil {
		t.Fatal(parsed.Refusal.Reason)
	}
	return &parsed.Request
}

func encode(e encoding.Encoding) string {
	text, _ := e.NewEncoder().String(plain)
	return text
}

func TestEverySpellingReadsAlike(t *testing.T) {
	quoted, _ := json.Marshal(plain)
	for name, body := range map[string]string{
		"plain":                   plain,
		"byte-order mark":         "\uFEFF" + plain,
		"UTF-16 from PowerShell":  encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16 with no mark":     encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32":                  encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"comments":                "// {{{\r\n" + edit(`"addUpstreams"`, `/* " */"addUpstreams"`) + "// end",
		"trailing commas":         edit(`["default"]`, `["default",],`),
		"escapes":                 edit(`/web`, `\/web`, `ë`, `\u00eb`),
		"null and missing lists":  edit(`"removeUpstreams":[]`, `"replaceUpstreams":null`),
		"names in another style":  edit(`addUpstreams`, `add_upstreams`, `serviceId`, `ServiceID`),
		"blank action":            withField(`"action":""`),
		"action in lower case":    withField(`"action":"update"`),
		"flags in quotes":         withField(`"noReload":"false","noValidate":0`),
		"replacing itself":        withField(`"replaceServiceId":"web"`),
		"blank template":          withServiceField(`"templateName":""`),
		"default template":        withServiceField(`"templateName":"default"`),
		"empty options":           withServiceField(`"options":{}`),
		"a group twice":           edit(`["default"]`, `["default","default"]`),
		"an upstream twice":       withUpstream(`{"upstream":"10.0.0.1:80","rackId":"a"},"10.0.0.1:80"`),
		"an upstream in base64":   withUpstream(`"MTAuMC4wLjE6ODA"`),
		"CloudEvent":              `{"specversion":"1.0","id":"e","source":"s","type":"t","data":` + plain + `}`,
		"CloudEvent with text":    `{"specversion":"1.0","data":` + string(quoted) + `}`,
		"CloudEvent with base64":  `{"specversion":"1.0","data_base64":"` + base64.StdEncoding.EncodeToString([]byte(plain)) + `"}`,
		"space around an address": withUpstream(`" 10.0.0.1:80 "`),
	} {
		t.Run(name, func(t *testing.T) {
			if diff := cmp.Diff(Parsed{Request: plainRequest()}, readBody(t, body)); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestSingularitysRequestsReadAsTheyDecode(t *testing.T) {
	files, _ := filepath.Glob(filepath.Join(testenv.Root(), "testdata", "requests", "*.json"))
	if len(files) != 6 {
		t.Fatalf("found %d files", len(files))
	}
	for _, file := range files {
		body, _ := os.ReadFile(file)
		var want lbr.Request
		if err := json.Unmarshal(body, &want); err != nil {
			t.Fatal(err)
		}
		if len(want.Service.Options) == 0 {
			want.Service.Options = nil
		}
		if diff := cmp.Diff(Parsed{Request: want}, readBody(t, string(body))); diff != "" {
			t.Errorf("%s: %s", file, diff)
		}
	}
}

func TestUpstreamForms(t *testing.T) {
	for _, test := range []struct {
		form string
		want lbr.Upstream
	}{
		{`"localhost:80"`, lbr.Upstream{Address: "localhost:80", Group: "default"}},
		{`"localhost"`, lbr.Upstream{Address: "localhost", Group: "default"}},
		{`"YWJj"`, lbr.Upstream{Address: "YWJj", Group: "default"}},
		{`"[::1]:80"`, lbr.Upstream{Address: "[::1]:80", Group: "default"}},
		{`"YS5iOjE=|r0|rack|blue|10.0.0.2:1"`, lbr.Upstream{Address: "a.b:1", RequestID: "r0", RackID: "rack", Group: "blue", ResolvedAddress: "10.0.0.2:1"}},
		{`"YS5iOjE||"`, lbr.Upstream{Address: "a.b:1", Group: "default"}},
		{`{"upstream":"a.b:1","rack":"us_east"}`, lbr.Upstream{Address: "a.b:1", RackID: "us_east", Group: "default"}},
		{`{"upstream":"a.b:1","rackId":"US East"}`, lbr.Upstream{Address: "a.b:1", RackID: "US East", Group: "default"}},
	} {
		if got := accepted(t, withUpstream(test.form)).AddUpstreams; len(got) != 1 || got[0] != test.want {
			t.Errorf("%s gave %+v", test.form, got)
		}
	}
}

func TestAnUpstreamsWeight(t *testing.T) {
	with := func(weight string) string { return `{"upstream":"a:1","drained":true,"weight":` + weight + `}` }
	for text, want := range map[string]int{`0`: 0, `1000`: 1000, `null`: 100, `"25"`: 25, `5.0`: 5, `1e2`: 100} {
		if got := accepted(t, withUpstream(with(text))).AddUpstreams[0]; got.Weight.Int() != want || !got.Drained {
			t.Errorf("%s gave %+v", text, got)
		}
	}
	for text, shown := range map[string]string{
		`-1`: "-1", `1001`: "1001", `0.5`: "0.5", `1e999`: "1e999", `true`: "true", `[1]`: "a list", `{}`: "an object",
		`""`: `the text ""`, `"5%"`: `the text "5%"`, `"NaN"`: `the text "NaN"`,
	} {
		want := "addUpstreams[0].weight is " + shown + ", and must be a whole number from 0 to 1000"
		if refusal := readBody(t, withUpstream(with(text))).Refusal; refusal == nil || !strings.Contains(refusal.Reason, want) {
			t.Errorf("%s gave %+v, want %q", text, refusal, want)
		}
		removal := readBody(t, edit(`"removeUpstreams":[]`, `"removeUpstreams":[`+with(text+`,"weight":1`)+`]`))
		if removal.Refusal != nil || len(removal.Warnings) > 0 {
			t.Errorf("a removal with the weight %s gave %+v", text, removal)
		}
	}
}

func TestNumbersKeepTheirDigits(t *testing.T) {
	request := accepted(t, edit(`"r1"`, `12345678901234567890`, `"serviceId":"web"`, `"serviceId":"web","options":{"n":[1.10,/**/9007199254740993,]}`))
	options, _ := json.Marshal(request.Service.Options)
	if request.ID != "12345678901234567890" || string(options) != `{"n":[1.10,9007199254740993]}` {
		t.Errorf("got id %s and options %s", request.ID, options)
	}
}

func TestABodyWithNoUsableIDIsAnErrorWithItsPlace(t *testing.T) {
	for body, want := range map[string]string{
		"":                                     "line 1, column 1: the body is empty",
		"{\n  \"a\": 1\n  \"b\": 2}":           "line 3, column 3: invalid character",
		"{\n\"a\": [":                          "line 2, column 7: the body ends before its JSON does",
		"{'a': 1}":                             "line 1, column 2: invalid character",
		"[" + plain + "]":                      "line 1, column 1: the body is a list, where a JSON object should be",
		plain + plain:                          "after top-level value",
		"{\n\"a\":\"\xe9\"}":                   "line 2, column 6: byte 0xE9 is not UTF-8",
		strings.Repeat("[", 1<<20):             "line 1, column 65: nested more than 64 levels deep",
		"[" + strings.Repeat("1,", 1<<20):      "the body has more than 250000 values",
		"\n {}":                                "line 2, column 2: the request has no loadBalancerRequestId",
		edit(`"r1"`, `""`):                     "line 1, column 26: loadBalancerRequestId is empty",
		edit(`"r1"`, `"a/b"`):                  `loadBalancerRequestId is "a/b", and must have no slash`,
		edit(`"r1"`, `"a b"`):                  "must have no slash, pipe, white space",
		edit(`"r1"`, `".."`):                   "cannot stand in a URL",
		edit(`"r1"`, `["r1"]`):                 "loadBalancerRequestId is a list, and must be text",
		edit("r1", strings.Repeat("x", 513)):   "is 513 bytes long, and the limit is 512",
		withField(`"loadBalancerRequestId":2`): "loadBalancerRequestId is given more than once",
		`{"specversion":"1.0"}`:                "the CloudEvent has no request as its data",
		`{"specversion":"1.0","data":"{"}`:     "in the CloudEvent's data, line 1, column 2",
	} {
		if _, err := Request([]byte(body)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q gave %v, want %q", body, err, want)
		}
	}
	if _, err := Request(make([]byte, limit.BodyBytes+1)); !errors.Is(err, ErrTooLarge) {
		t.Errorf("a body over the limit gave %v", err)
	}
}

func TestWhatIsJustWithinALimitIsTaken(t *testing.T) {
	accepted(t, edit("r1", strings.Repeat("x", limit.IDBytes)))
	accepted(t, withServiceField(`"options":{"a":`+strings.Repeat("[", limit.Nesting-3)+strings.Repeat("]", limit.Nesting-3)+"}"))
	accepted(t, withServiceField(`"options":{"a":"\"`+strings.Repeat("[", 100)+`"}`))
	accepted(t, withUpstream(manyUpstreams(limit.Upstreams)))
}

func manyUpstreams(n int) string {
	var upstreams []string
	for i := range n {
		upstreams = append(upstreams, fmt.Sprintf(`"host:%d"`, i+1))
	}
	return strings.Join(upstreams, ",")
}

func TestABrokenFieldIsNamed(t *testing.T) {
	for body, want := range map[string]string{
		`{"loadBalancerRequestId":"r1"}`:                        "content: loadBalancerService is missing",
		`{"loadBalancerRequestId":1,"loadBalancerService":[]}`:  "content: loadBalancerService is a list, and must be an object",
		edit(`"serviceId":"web",`, ``):                          "loadBalancerService.serviceId is missing",
		edit(`"web"`, `"../web"`):                               `loadBalancerService.serviceId is "../web"`,
		edit(`"/web"`, `"web"`):                                 `loadBalancerService.serviceBasePath is "web", and must start with /`,
		edit(`"/web"`, `"/web {\n"`):                            "must have no white space",
		edit(`/web`, strings.Repeat("/a", 128)):                 "is 256 bytes long, and the limit is 255",
		edit(`"/web"`, `"/a/../web"`):                           "which no call can match",
		edit(`"serviceBasePath":"/web",`, ``):                   "serviceBasePath is missing",
		edit(`["default"]`, `[]`):                               "loadBalancerGroups must name at least one group",
		edit(`["default"]`, `"default"`):                        `loadBalancerGroups is the text "default", and must be a list`,
		withServiceField(`"additionalPaths":["/a","b"]`):        `additionalPaths[1] is "b"`,
		withServiceField(`"domains":["a.com:80"]`):              `domains[0] is "a.com:80", and must be a host name`,
		withServiceField(`"options":[]`):                        "options is a list, and must be an object",
		withField(`"action":"PURGE_CACHE"`):                     `action is "PURGE_CACHE", and must be UPDATE, DELETE or RELOAD`,
		withField(`"noReload":"maybe"`):                         `noReload is the text "maybe", and must be true or false`,
		withField(`"removeUpstreams":["a:1"]`):                  "removeUpstreams is given more than once",
		edit(`"removeUpstreams":[]`, `"removeUpstream":["a"]`):  `"removeUpstream" is not a field`,
		edit(`"removeUpstreams":[]`, `"removeUpstreams":[{}]`):  "removeUpstreams[0].upstream is missing",
		withUpstream(`null`):                                    "addUpstreams[0] is null",
		withUpstream(`"a:1;\nreturn 200"`):                      "must have no control character",
		withUpstream(`"a:1 backup"`):                            "the port is not a number",
		withUpstream(`"a:65536"`):                               "the port is not a number",
		withUpstream(`"http://a:1"`):                            "with no scheme",
		withUpstream(`"10.0.0.256:1"`):                          "neither a name nor an IP address",
		withUpstream(`"8080"`):                                  "neither a name nor an IP address",
		withUpstream(`{"upstream":"a:1","rackId":"a\nb"}`):      "addUpstreams[0].rackId",
		withUpstream(`{"upstream":"a","resolvedUpstream":"$"}`): "addUpstreams[0].resolvedUpstream",
		withUpstream(manyUpstreams(limit.Upstreams + 1)):        "addUpstreams has 10001 upstreams, and the limit is 10000",
		withUpstream(strings.Repeat(`"a:b",`, 9)):               "; 4 more are broken",
		withField(`"drainHost":"a:1"`):                          "must be a host name or an IP address, with no port",
		withField(`"undrainHost":"a"`):                          "each need an UPDATE that does nothing else",
		withServiceField(`"options":{"ballast":{"rolout":{}}}`): `unknown key "rolout", and the nearest right one is "rollout"`,
	} {
		refusal := readBody(t, body).Refusal
		if refusal == nil || refusal.Phase != lbr.PhaseInvalid || !strings.Contains(refusal.Reason, want) {
			t.Errorf("%.200s gave %+v, want %q", body, refusal, want)
		}
	}
}

func TestWhatBaragonRefusesAsFailedIsFailed(t *testing.T) {
	for _, fields := range []string{`"action":"REVERT"`, `"action":"RELOAD","noReload":true`, `"replaceUpstreams":["a:1"]`} {
		if refusal := readBody(t, withField(fields)).Refusal; refusal == nil || refusal.Phase.State() != lbr.Failed {
			t.Errorf("%s gave %+v", fields, refusal)
		}
	}
}

func TestARemovalIsNeverRefusedOverItsDefinition(t *testing.T) {
	const service = `"loadBalancerRequestId":"r1","loadBalancerService":{"serviceId":"web","serviceBasePath":"no slash","domains":7}`
	accepted(t, `{`+service+`,"removeUpstreams":["a:1"]}`)
	accepted(t, `{`+service+`,"action":"DELETE"}`)
	accepted(t, `{`+service+`,"drainHost":"a"}`)
	accepted(t, `{"loadBalancerRequestId":"r1","removeUpstreams":["a:1"],
		"loadBalancerService":{"serviceId":"web","serviceBasePath":"/web","loadBalancerGroups":["default"],"options":{"ballast":7}}}`)
	parsed := readBody(t, `{`+service+`,"removeUpstreams":["http://a:1"]}`)
	if parsed.Refusal != nil || len(parsed.Warnings) != 1 || !strings.Contains(parsed.Warnings[0], "not an address") {
		t.Errorf("got %+v", parsed)
	}
}

func TestAnUnknownFieldGetsAWarning(t *testing.T) {
	want := []string{`loadBalancerService."domain" is not a field, and was ignored`}
	if parsed := readBody(t, withServiceField(`"domain":"a.com"`)); parsed.Refusal != nil || !cmp.Equal(parsed.Warnings, want) {
		t.Errorf("got %+v", parsed)
	}
}

func TestAnEscapedPathGetsAWarning(t *testing.T) {
	if warnings := readBody(t, edit("/web", "/caf%C3%A9")).Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "after decoding") {
		t.Errorf("got %q", warnings)
	}
}

func TestAStoredServiceMayBeLargerThanABody(t *testing.T) {
	request := plainRequest()
	// Each of these takes six bytes in JSON.
	request.Service.Options = lbr.Options{"note": strings.Repeat("<", limit.BodyBytes/5)}
	if parsed, err := Validate(request); err != nil || parsed.Refusal != nil || !Same(&request, &parsed.Request) {
		t.Errorf("got %v, %v", parsed.Refusal, err)
	}
}

func TestSame(t *testing.T) {
	original := accepted(t, edit(`"zoë@example.com"`, `"a","b"`, `{"upstream":"10.0.0.1:80"}`, `"a:1","b:1"`))
	for _, c := range []struct {
		owners, adds, removes string
		same, sameAdds        bool
	}{
		{`"b","a"`, `"b:1",{"upstream":"a:1","requestId":"r1","group":"default"}`, ``, true, true},
		{`"a","b"`, `"a:1","b:1"`, `"c:1"`, false, true},
		{`"a","b"`, `"a:1"`, ``, false, false},
		{`"a","b"`, `"a:1",{"upstream":"b:1","rackId":"r"}`, ``, false, false},
		{`"a"`, `"a:1","b:1"`, `"c:1"`, false, false},
	} {
		repeat := accepted(t, edit(`"zoë@example.com"`, c.owners, `{"upstream":"10.0.0.1:80"}`, c.adds, `"removeUpstreams":[]`, `"removeUpstreams":[`+c.removes+`]`))
		if Same(original, repeat) != c.same || SameButForRemovals(original, repeat) != c.sameAdds {
			t.Errorf("wrong for %+v", c)
		}
	}
	removal := func(address string) *lbr.Request {
		return accepted(t, edit(`{"upstream":"10.0.0.1:80"}`, ``, `"removeUpstreams":[]`, `"removeUpstreams":["`+address+`"]`))
	}
	if SameButForRemovals(removal("a:1"), removal("b:1")) {
		t.Error("two different removals passed for one")
	}
}

func TestARefusalsDigestTellsRepeatsApart(t *testing.T) {
	digestOf := func(upstreams string) string { return readBody(t, withUpstream(upstreams)).Refusal.Digest }
	if digestOf(`"a:x","b:1"`) != digestOf(`"b:1","a:x"`) {
		t.Error("order changed the digest")
	}
	if digestOf(`"a:x"`) == digestOf(`"a:y"`) || digestOf(`true`) == digestOf(`[]`) {
		t.Error("different requests share a digest")
	}
}

// What is accepted is stored as JSON, and must come back as the same request.
func FuzzRead(f *testing.F) {
	f.Add([]byte(plain))
	f.Add([]byte(withServiceField(`"options":{"a":[1,{"b":null}]}/* c */`)))
	f.Add([]byte(`{"specversion":"1.0","data":` + withUpstream(`"YS5iOjE|a|b"`) + `}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		parsed, err := Request(body)
		if err != nil || parsed.Refusal != nil {
			return
		}
		var stored lbr.Request
		encoded, _ := json.Marshal(parsed.Request)
		if err := json.Unmarshal(encoded, &stored); err != nil || !Same(&parsed.Request, &stored) {
			t.Errorf("%s came back as %+v, %v", encoded, stored, err)
		}
	})
}

func FuzzUpstreams(f *testing.F) {
	f.Add(`YS5iOjE=|r0|rack|blue|10.0.0.2:1`)
	f.Add(`["a:1",{"upstream":"[::1]:2"},] // end`)
	f.Fuzz(func(t *testing.T, text string) {
		if upstream, err := Upstream(text); err == nil && (upstream.Address == "" || upstream.Group == "") {
			t.Errorf("%q gave %+v", text, upstream)
		}
		if plain, err := Standardize([]byte(text), limit.Values); err == nil && !json.Valid(plain) {
			t.Errorf("%q gave %q", text, plain)
		}
		upstreams, err := Upstreams("the body", []byte(text))
		for _, upstream := range upstreams {
			if _, bad := hostport.Canonical(upstream.Address); err == nil && bad != nil {
				t.Errorf("%q gave %+v", text, upstream)
			}
		}
	})
}

func TestDigestsStoredByTheFirstReleaseStillMatch(t *testing.T) {
	t.Parallel()
	for body, stored := range map[string]string{
		`{"loadBalancerRequestId":"r","loadBalancerService":{"serviceId":"web","serviceBasePath":"web","owners":["b","a"]},"addUpstreams":["a:0"]}`: "a2fe3bd037ff9b7d046241429f23b2ad4be66cd968247a0f58c3faadafe4f9a1",
		`{"loadBalancerRequestId":"r","action":"REVERT","loadBalancerService":{"serviceId":"web"}}`:                                                 "dce609882188a34b3140bc69f6b52c7e3d8310f165321b7c1ade4fc466b45ebd",
	} {
		if parsed, err := Request([]byte(body)); err != nil || parsed.Refusal.Digest != stored {
			t.Errorf("%s gave %+v (%v)", body, parsed.Refusal, err)
		}
	}
}

func TestAPathMayBeARegularExpression(t *testing.T) {
	t.Parallel()
	with := func(modifier, path string) string {
		return edit(`"/web"`, fmt.Sprintf(`%q,"additionalPaths":[%[1]q],"options":{"nginxLocationModifier":%q}`, path, modifier))
	}
	for _, path := range []string{`/api/v\d+/x`, `^/a/(b|c)$`, `\.php$`, `^/./x`, `"^/\d{2}"`} {
		for _, modifier := range []string{"~", "~*"} {
			if got := accepted(t, with(modifier, path)).Service; got.BasePath != path || got.AdditionalPaths[0] != path {
				t.Errorf("%s was read as %+v", path, got)
			}
		}
	}
	for body, want := range map[string]string{
		with("", "^/a"):    "must start with /, unless the option nginxLocationModifier is ~ or ~*",
		with("^~", "^/a"):  "must start with /",
		with("=", "/a//b"): "no call can match",
		with("~", ""):      "is empty",
		with("~", "^/a b"): "no white space",
		with("~", "^"+strings.Repeat("a", limit.PathBytes)): "the limit is",
	} {
		if refusal := readBody(t, body).Refusal; refusal == nil || !strings.Contains(refusal.Reason, want) {
			t.Errorf("%.200s gave %+v, want %q", body, refusal, want)
		}
	}
}

func TestARegularExpressionThatTheFirstReleaseRefusedIsStillARepeat(t *testing.T) {
	t.Parallel()
	const start = `{"loadBalancerRequestId":"r","loadBalancerService":{"serviceId":"web","loadBalancerGroups":["g"],`
	for rest, stored := range map[string]string{
		`"serviceBasePath":"^/a","options":{"nginxLocationModifier":"~"}}}`:                        "8cf978329db1c798903137357ce8183961f17334220e670af7a8705d14f7b07a",
		`"serviceBasePath":"^/a b","options":{"nginxLocationModifier":"~"}}}`:                      "3688cf8f7b84d3477263afe3e2c51d9bf4d6a2f14a9ceac02a200c1ab28de43c",
		`"serviceBasePath":"^/a","options":{"nginxLocationModifier":"~"}},"addUpstreams":["a:0"]}`: "bf407a5de65c5542580421964ab2a50f8477a40f9de8a2e130af23cdf7a7cfe3",
		`"serviceBasePath":"^/a"}}`: "1158d2d05e00ece7b6419671c604fa943be472e0ba537a9b463afb008144be0c",
	} {
		same, other := readBody(t, start+rest), readBody(t, start+strings.Replace(rest, "^/a", "^/b", 1))
		if !same.Repeats(stored) || other.Repeats(stored) {
			t.Errorf("%s is a repeat: %v, and with another path: %v", rest, same.Repeats(stored), other.Repeats(stored))
		}
	}
}
