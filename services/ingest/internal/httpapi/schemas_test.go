package httpapi

import (
	"bytes"
	"encoding/json"
	"flag"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/google/go-cmp/cmp"
	"github.com/invopop/jsonschema"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/backup"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/schemas"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/auth"
	"github.com/ballast-lb/ballast/services/internal/metrics"
	"github.com/ballast-lb/ballast/services/internal/record"
)

var update = flag.Bool("update", false, "write schemas/ballast.schema.json")

var payloads = []events.Payload{
	events.Submit{},
	events.Status{},
	events.StatusesQuery{},
	events.Rejection{},
	events.State{},
	events.ServicesPage{},
	events.Outcomes{},
	events.CallOutcome{},
	events.Weights{},
	events.Command{},
	events.Report{},
	events.Probe{},
	events.ProbeReport{},
	events.Comparison{},
	events.Presence{},
	events.FilesQuery{},
	events.Files{},
	plan.Plan{},
	record.Request{},
	record.Cancel{},
	record.Promotion{},
	record.Repeat{},
	record.Checkpoint{},
	record.Service{},
	record.Lock{},
	record.Expiry{},
	record.Lease{},
	record.Group{},
	record.Alias{},
	record.Key{},
}

// views names the bodies that only the HTTP API has.
var views = map[reflect.Type]string{
	reflect.TypeFor[apierror.Error]():     "Problem",
	reflect.TypeFor[queuedView]():         "Queued",
	reflect.TypeFor[statusView]():         "SystemStatus",
	reflect.TypeFor[groupView]():          "Group",
	reflect.TypeFor[agentView]():          "Agent",
	reflect.TypeFor[aliasView]():          "Alias",
	reflect.TypeFor[keyView]():            "Key",
	reflect.TypeFor[lbr.ServiceState]():   "ServiceState",
	reflect.TypeFor[backup.Backup]():      "Backup",
	reflect.TypeFor[backup.Restore]():     "Restore",
	reflect.TypeFor[backup.Alias]():       "NamedAlias",
	reflect.TypeFor[lbr.BallastOptions](): "BallastOptions",
	reflect.TypeFor[lbr.Response]():       "Response",
}

// essential lists what a caller must give, for the models in which the rest has defaults.
var essential = map[string][]string{
	"Request": {"loadBalancerRequestId", "loadBalancerService"},
	"Restore": {"loadBalancerRequestId", "loadBalancerService", "routes"},
	"Service": {"serviceId"},
	"Alias":   {},
	"Key":     {"value"},
}

var enums = map[reflect.Type][]any{
	reflect.TypeFor[lbr.Action](): {lbr.Update, lbr.Delete, lbr.Reload},
	reflect.TypeFor[lbr.State]():  {lbr.Waiting, lbr.Canceling, lbr.Success, lbr.Failed, lbr.Canceled, lbr.Invalid},
	reflect.TypeFor[lbr.Phase](): {
		lbr.PhasePending, lbr.PhaseSendApply, lbr.PhaseCheckApply, lbr.PhaseCompleted, lbr.PhaseInvalid,
		lbr.PhaseSendRevert, lbr.PhaseCheckRevert, lbr.PhaseReverted, lbr.PhaseRevertFailed,
		lbr.PhaseSendCancel, lbr.PhaseCheckCancel, lbr.PhaseCanceled, lbr.PhaseCancelFailed,
	},
	reflect.TypeFor[lbr.WithoutTraffic](): {lbr.ProceedWithoutTraffic, lbr.FailWithoutTraffic},
	reflect.TypeFor[plan.Outcome]():       {plan.Apply, plan.Wait, plan.Refuse, plan.Repeat},
	reflect.TypeFor[plan.Kind]():          {plan.Create, plan.Update, plan.Delete},
	reflect.TypeFor[events.Liveness]():    {events.Live, events.Leaving, events.Lost, events.Gone},
}

// generator makes the JSON Schema from the Go types and their comments.
type generator struct {
	jsonschema.Reflector
	types map[string]reflect.Type
	defs  jsonschema.Definitions
}

func (g *generator) name(t reflect.Type) string {
	name, isView := views[t]
	if !isView {
		name = t.Name()
	}
	if path.Base(t.PkgPath()) == "record" {
		name = "Stored" + name
	}
	if t.Kind() == reflect.Struct {
		g.types[name] = t
	}
	return name
}

func (g *generator) define(t reflect.Type) *jsonschema.Schema {
	// A payload that only wraps a model is that model.
	if t.NumField() == 1 && t.Field(0).Anonymous {
		t = t.Field(0).Type
	}
	maps.Copy(g.defs, g.ReflectFromType(t).Definitions)
	return &jsonschema.Schema{Ref: "#/$defs/" + g.name(t)}
}

// loosen allows null where Go writes it, and for the lists that a caller may leave out.
func loosen(name string, t reflect.Type, def *jsonschema.Schema) {
	required, isInput := essential[name]
	if isInput {
		def.Required = required
	}
	for _, field := range reflect.VisibleFields(t) {
		key, option, _ := strings.Cut(field.Tag.Get("json"), ",")
		property, found := def.Properties.Get(key)
		if kind := field.Type.Kind(); found && option == "" && (kind == reflect.Pointer || (kind == reflect.Slice && isInput)) {
			description := property.Description
			property.Description = ""
			def.Properties.Set(key, &jsonschema.Schema{AnyOf: []*jsonschema.Schema{property, {Type: "null"}}, Description: description})
		}
	}
}

func envelope(eventType string, data *jsonschema.Schema) *jsonschema.Schema {
	e := &jsonschema.Schema{Type: "object", Properties: jsonschema.NewProperties(), Required: []string{"specversion", "id", "source", "type", "data"}}
	e.Properties.Set("specversion", &jsonschema.Schema{Const: "1.0"})
	e.Properties.Set("id", &jsonschema.Schema{Type: "string"})
	e.Properties.Set("source", &jsonschema.Schema{Type: "string"})
	e.Properties.Set("type", &jsonschema.Schema{Const: eventType})
	e.Properties.Set("time", &jsonschema.Schema{Type: "string", Format: "date-time"})
	e.Properties.Set("datacontenttype", &jsonschema.Schema{Const: "application/json"})
	e.Properties.Set("data", data)
	return e
}

func TestTheJSONSchemaMatchesTheCode(t *testing.T) {
	t.Chdir(testenv.Root())
	g := &generator{types: map[string]reflect.Type{}, defs: jsonschema.Definitions{}}
	g.AllowAdditionalProperties, g.Namer = true, g.name
	g.Mapper = func(t reflect.Type) *jsonschema.Schema {
		if t == reflect.TypeFor[lbr.Weight]() {
			return &jsonschema.Schema{Type: "integer", Minimum: "0", Maximum: json.Number(strconv.Itoa(lbr.MaxWeight)), Default: lbr.DefaultWeight}
		}
		if t == reflect.TypeFor[lbr.Duration]() {
			return &jsonschema.Schema{Type: "string", Pattern: `^([0-9.]+(ns|us|µs|ms|s|m|h))+$`}
		}
		if enums[t] == nil {
			return nil
		}
		return &jsonschema.Schema{Type: "string", Enum: enums[t]}
	}
	for _, dir := range []string{"events", "pkg/lbr", "internal/request/backup", "internal/request/plan", "services/internal/record"} {
		if err := g.AddGoComments("github.com/ballast-lb/ballast", dir); err != nil {
			t.Fatal(err)
		}
	}
	root := &jsonschema.Schema{Version: jsonschema.Version, Title: "An event of Ballast", Definitions: g.defs}
	for _, payload := range payloads {
		g.defs[payload.EventType()] = envelope(payload.EventType(), g.define(reflect.TypeOf(payload)))
		root.OneOf = append(root.OneOf, &jsonschema.Schema{Ref: "#/$defs/" + payload.EventType()})
	}
	for view := range views {
		g.define(view)
	}
	for name, def := range g.defs {
		if t := g.types[name]; t != nil {
			loosen(name, t, def)
		}
	}

	g.defs["Options"].Properties = jsonschema.NewProperties()
	g.defs["Options"].Properties.Set("ballast", &jsonschema.Schema{
		AnyOf:       []*jsonschema.Schema{{Ref: "#/$defs/BallastOptions"}, jsonschema.TrueSchema},
		Description: "A request is checked against BallastOptions. A service that the first release stored may have any value.",
	})

	want, err := json.MarshalIndent(root, "", " ")
	want = append(want, '\n')
	if err == nil && *update {
		err = os.WriteFile(filepath.Join("schemas", "ballast.schema.json"), want, 0o644)
	}
	if stored, _ := os.ReadFile(filepath.Join("schemas", "ballast.schema.json")); err != nil || !bytes.Equal(stored, want) {
		t.Errorf("schemas/ballast.schema.json is out of date (%v): run `go test ./services/ingest/internal/httpapi -run JSONSchema -update`", err)
	}
}

func TestEveryEventTypeHasASchema(t *testing.T) {
	t.Parallel()
	grep := exec.CommandContext(t.Context(), "grep", "-rh", "--include=*.go", "--exclude=*_test.go", ") EventType() string", "events", "services", "pkg", "internal")
	grep.Dir = testenv.Root()
	output, err := grep.Output()
	found := regexp.MustCompile(`"(ballast\.[^"]+)"`).FindAllSubmatch(output, -1)
	if err != nil || len(found) != len(payloads) {
		t.Errorf("the code has %d event types, and the schema %d (%v):\n%s", len(found), len(payloads), err, output)
	}
}

func TestOpenAPIIsValidAndListsEveryRoute(t *testing.T) {
	handler := New(Config{Auth: auth.New(auth.Config{}, nil), Metrics: metrics.NewSet(), TransferTimeout: testenv.Patience})
	server := httptest.NewServer(handler)
	defer server.Close()
	d := api.Client{T: t, URL: server.URL}
	loader := openapi3.NewLoader()
	loader.IsExternalRefsAllowed = true
	location, _ := url.Parse(d.URL + baragonRoot + "/schemas/openapi.yaml")
	spec, err := loader.LoadFromURI(location)
	if err == nil {
		err = spec.Validate(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	var described, served []string
	for path, item := range spec.Paths.Map() {
		for method := range item.Operations() {
			described = append(described, method+" "+path)
		}
	}
	for _, route := range handler.routes() {
		served = append(served, route.method+" "+route.path)
	}
	slices.Sort(described)
	slices.Sort(served)
	if diff := cmp.Diff(served, described); diff != "" {
		t.Errorf("(-served +described)\n%s", diff)
	}
	asyncAPI, _ := schemas.Files.ReadFile("asyncapi.yaml")
	d.Expect(http.StatusOK, string(asyncAPI), http.MethodGet, "/schemas/asyncapi.yaml", nil)
	d.Expect(http.StatusNotFound, "there are openapi.yaml", http.MethodGet, "/schemas/other", nil)
}
