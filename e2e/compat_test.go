package e2e

import (
	"flag"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nats.go/micro"
	"go.yaml.in/yaml/v3"

	"github.com/ballast-lb/ballast/internal/testenv"
)

var recordRelease = flag.String("compat.record", "", "a release's name, under which to record the interface of -source")

const releases = "testdata/releases"

// facts describes a public interface, one line for each thing that a user can rely on.
// A change replaces a line and an addition only adds one, so compatibility is set inclusion.
type facts map[string]bool

func (f facts) add(format string, args ...any) { f[fmt.Sprintf(format, args...)] = true }

func (f facts) String() string { return strings.Join(slices.Sorted(maps.Keys(f)), "\n") + "\n" }

// missing returns the recorded lines that are no longer true.
func (f facts) missing(recorded string) []string {
	return slices.DeleteFunc(strings.Split(strings.TrimSpace(recorded), "\n"), func(line string) bool { return f[line] })
}

func TestCompatibleWithEveryRelease(t *testing.T) {
	t.Parallel()
	serve, current := start(t, "serve"), facts{}
	current.addGoAPI(t, *source)
	current.addCommand(t, "ballast")
	current.addRoutes(serve)
	current.addSubjects(serve)
	current.addModels(serve)
	current.addMetrics(serve)

	if *recordRelease != "" {
		if err := os.WriteFile(filepath.Join(releases, *recordRelease+".txt"), []byte(current.String()), 0o644); err != nil {
			t.Fatal(err)
		}
		return
	}
	recorded, _ := filepath.Glob(filepath.Join(releases, "*.txt"))
	if len(recorded) == 0 {
		t.Fatal("no release is recorded")
	}
	for _, path := range recorded {
		if missing := current.missing(contentOf(t, path)); len(missing) > 0 {
			t.Errorf("these parts of %s were removed or changed:\n%s", path, strings.Join(missing, "\n"))
		}
	}
}

var (
	helpCommand = regexp.MustCompile(`(?m)^  ([a-z][a-z-]*) +[A-Z][a-z]`)
	helpSetting = regexp.MustCompile(`(?m)^  (BALLAST_\w+) \((.*)\)\n.*?(?:or name a file in (\w+))?$`)
	helpFlag    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S+)?  .*?(?:\(default (\S+)\))?$`)
)

// addCommand reads the --help of a command and its subcommands.
func (f facts) addCommand(t *testing.T, name string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), binary, append(strings.Fields(name)[1:], "--help")...)
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	help, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s --help: %v", name, err)
	}
	for _, subcommand := range f.addHelp(name, string(help)) {
		f.addCommand(t, name+" "+subcommand)
	}
}

func (f facts) addHelp(command, help string) (subcommands []string) {
	f.add("command %s", command)
	for _, match := range helpSetting.FindAllStringSubmatch(help, -1) {
		f.add("setting %s: %s = %s", command, match[1], match[2])
		if file := match[3]; file != "" {
			f.add("setting %s: %s", command, file)
		}
	}
	for _, match := range helpFlag.FindAllStringSubmatch(help, -1) {
		short, long, placeholder, preset := match[1], match[2], match[3], match[4]
		if short != "" {
			f.add("flag %s: %s is %s", command, short, long)
		}
		if placeholder != "" {
			long += " VALUE"
		}
		if preset != "" {
			long += " = " + preset
		}
		f.add("flag %s: %s", command, long)
	}
	for _, match := range helpCommand.FindAllStringSubmatch(help, -1) {
		if name := match[1]; name != "ballast" && name != "help" {
			subcommands = append(subcommands, name)
		}
	}
	return subcommands
}

// servedSchema decodes a file of /schemas. Other tests hold those files to the code and to real traffic.
func servedSchema[Document any](serve *process, name string) (document Document) {
	serve.t.Helper()
	_, body, err := serve.Try(http.MethodGet, "/schemas/"+name, nil)
	if err == nil {
		err = yaml.Unmarshal(body, &document)
	}
	if err != nil {
		serve.t.Fatalf("%s: %v", name, err)
	}
	return document
}

// addRoutes takes paths and parameters from OpenAPI, and asks the router which methods each path has.
func (f facts) addRoutes(serve *process) {
	type operation struct {
		Parameters []struct {
			Name string
			Ref  string `yaml:"$ref"`
		}
	}
	spec := servedSchema[struct {
		Paths map[string]struct{ Get, Post, Put, Delete operation }
	}](serve, "openapi.yaml")
	wildcard := regexp.MustCompile(`\{\w+\}`)
	for path, item := range spec.Paths {
		path = wildcard.ReplaceAllString(path, "*")
		for _, root := range []string{"", "/baragon/v2"} {
			// No route takes OPTIONS, so the answer lists the methods that are allowed.
			_, answer, _ := serve.Try(http.MethodOptions, root+path, nil)
			for _, method := range regexp.MustCompile(`\b(GET|POST|PUT|DELETE)\b`).FindAll(answer, -1) {
				f.add("route %s %s%s", method, root, path)
			}
		}
		for method, operation := range map[string]operation{"GET": item.Get, "POST": item.Post, "PUT": item.Put, "DELETE": item.Delete} {
			for _, parameter := range operation.Parameters {
				f.add("route %s %s takes %s", method, path, parameter.Name+strings.TrimPrefix(parameter.Ref, "#/components/parameters/"))
			}
		}
	}
	for _, path := range []string{"/healthz", "/readyz", "/ui/", "/baragon/v2/ui/"} {
		if status, _, _ := serve.Try(http.MethodGet, path, nil); status == http.StatusOK {
			f.add("route GET %s", path)
		}
	}
}

// addSubjects reads AsyncAPI, and asks the NATS server for the streams and the endpoints that exist.
func (f facts) addSubjects(serve *process) {
	t := serve.t
	spec := servedSchema[struct {
		Channels map[string]struct {
			Address  string
			Messages map[string]struct{}
		}
	}](serve, "asyncapi.yaml")
	for _, channel := range spec.Channels {
		for eventType := range channel.Messages {
			f.add("subject %q carries %s", channel.Address, eventType)
		}
	}

	conn := serve.bus().Conn
	js, err := jetstream.New(conn)
	if err != nil {
		t.Fatal(err)
	}
	// A service can be ready before it has made all of its streams.
	testenv.Eventually(t, func() error {
		_, err := js.Stream(t.Context(), "BALLAST_OUTCOMES")
		if err == nil {
			_, err = js.Stream(t.Context(), "KV_BALLAST_WEIGHTS")
		}
		return err
	})
	for stream := range js.ListStreams(t.Context()).Info() {
		for _, subject := range stream.Config.Subjects {
			f.add("subject %q is stored in %s", subject, stream.Config.Name)
		}
	}

	var service micro.Info
	answer, err := conn.RequestWithContext(t.Context(), "$SRV.INFO.ballast", nil)
	if err == nil {
		err = yaml.Unmarshal(answer.Data, &service)
	}
	if err != nil {
		t.Fatal(err)
	}
	for _, endpoint := range service.Endpoints {
		f.add("subject %q is the endpoint %s", endpoint.Subject, endpoint.Name)
	}
}

// model is the part of JSON Schema that ballast.schema.json uses.
type model struct {
	Type, Format, Const string
	Ref                 string `yaml:"$ref"`
	Enum, Required      []string
	Properties          map[string]model
	Items               *model
	Values              *model  `yaml:"additionalProperties"`
	AnyOf               []model `yaml:"anyOf"`
	OneOf               []model `yaml:"oneOf"`
}

// UnmarshalYAML reads the schemas true and false as empty ones.
func (m *model) UnmarshalYAML(node *yaml.Node) error {
	if node.Kind == yaml.ScalarNode {
		return nil
	}
	type plain model
	return node.Decode((*plain)(m))
}

// addModels covers every event type, HTTP body and stored record.
func (f facts) addModels(serve *process) {
	schema := servedSchema[struct {
		Models map[string]model `yaml:"$defs"`
	}](serve, "ballast.schema.json")
	for name, m := range schema.Models {
		f.addModel(name, m)
	}
}

func (f facts) addModel(path string, m model) {
	if kind := strings.Fields(m.Type + " " + m.Format + " " + m.Const + " " + strings.TrimPrefix(m.Ref, "#/$defs/")); len(kind) > 0 {
		f.add("json %s is %s", path, strings.Join(kind, " "))
	}
	for _, value := range m.Enum {
		f.add("json %s may be %s", path, value)
	}
	for _, name := range m.Required {
		f.add("json %s.%s is required", path, name)
	}
	for name, property := range m.Properties {
		f.addModel(path+"."+name, property)
	}
	for _, alternative := range slices.Concat(m.AnyOf, m.OneOf) {
		f.addModel(path, alternative)
	}
	if m.Items != nil {
		f.addModel(path+"[]", *m.Items)
	}
	if m.Values != nil {
		f.addModel(path+".*", *m.Values)
	}
}

// addMetrics relies on every series being there from the start.
func (f facts) addMetrics(serve *process) {
	page := serve.scrape()
	for name, kind := range page.types {
		f.add("metric ballast_%s is a %s", name, kind)
	}
	for series := range page.values {
		if !strings.Contains(series, "_bucket{") {
			f.add("metric ballast_%s", series)
		}
	}
}

// edit is a change to a sample of an interface.
type edit struct {
	from, to string
	breaks   bool
}

// checkEdits requires that exactly the edits that break users lose a fact.
func checkEdits(t *testing.T, sample string, describe func(facts, string), edits []edit) {
	t.Helper()
	recorded := facts{}
	describe(recorded, sample)
	for _, e := range edits {
		if !strings.Contains(sample, e.from) {
			t.Fatalf("the sample has no %q", e.from)
		}
		current := facts{}
		describe(current, strings.Replace(sample, e.from, e.to, 1))
		if missing := current.missing(recorded.String()); (len(missing) > 0) != e.breaks {
			t.Errorf("changing %q to %q lost %q", e.from, e.to, missing)
		}
	}
}

func TestCompatibilityCoversFlagsAndSettings(t *testing.T) {
	t.Parallel()
	const help = `
Flags:
      --timeout duration   how long to wait (default 5m0s)
  -w, --watch              keep showing

  BALLAST_AUTH_KEY (unset)
      the key; or name a file in BALLAST_AUTH_KEY_FILE
  BALLAST_LEASE (12s)
      how long a lease lasts
`
	checkEdits(t, help, func(f facts, help string) { f.addHelp("ballast", help) }, []edit{
		{"--timeout", "--wait", true},
		{"5m0s", "1m0s", true},
		{"-w, ", "    ", true},
		{"--watch ", "--watch string", true},
		{"BALLAST_LEASE", "BALLAST_TERM", true},
		{"(12s)", "(10s)", true},
		{"; or name a file in BALLAST_AUTH_KEY_FILE", "", true},
		{"Flags:", "Flags:\n      --json   print JSON", false},
		{"duration   how long to wait", "TIME   the longest wait", false},
	})
}

func TestCompatibilityCoversJSONFields(t *testing.T) {
	t.Parallel()
	const schema = `{type: object, required: [id], properties: {id: {type: string}, states: {type: array, items: {enum: [A, B]}}}}`
	checkEdits(t, schema, func(f facts, schema string) {
		var m model
		if err := yaml.Unmarshal([]byte(schema), &m); err != nil {
			t.Fatal(err)
		}
		f.addModel("Sample", m)
	}, []edit{
		{"states", "phases", true},
		{"type: string", "type: integer", true},
		{"A, B", "A", true},
		{"[id]", "[]", true},
		{"properties: {", "properties: {weight: {type: integer}, ", false},
	})
}
