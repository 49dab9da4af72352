package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/schemas"
)

// contract judges real traffic by the files in schemas. Unlike them, it allows no unknown field.
type contract struct {
	mu       sync.Mutex
	compiler *jsonschema.Compiler
	routes   *http.ServeMux
	openAPI  struct {
		Paths map[string]map[string]any
	}
	asyncAPI struct {
		Channels map[string]struct {
			Address  string
			Messages map[string]any
		}
	}
}

func loadContract(t *testing.T) *contract {
	t.Helper()
	c := &contract{compiler: jsonschema.NewCompiler(), routes: http.NewServeMux()}
	for name, typed := range map[string]any{"ballast.schema.json": new(any), "openapi.yaml": &c.openAPI, "asyncapi.yaml": &c.asyncAPI} {
		var document map[string]any
		content, _ := schemas.Files.ReadFile(name)
		if err := yaml.Unmarshal(content, &document); err != nil || yaml.Unmarshal(content, typed) != nil {
			t.Fatalf("%s: %v", name, err)
		}
		definitions, _ := document["$defs"].(map[string]any)
		for _, definition := range definitions {
			if model := definition.(map[string]any); model["properties"] != nil {
				model["additionalProperties"] = false
			}
		}
		if err := c.compiler.AddResource("file:///"+name, document); err != nil {
			t.Fatal(err)
		}
	}
	for path, operations := range c.openAPI.Paths {
		for method := range operations {
			if method != "parameters" {
				c.routes.Handle(strings.ToUpper(method)+" "+path, http.NotFoundHandler())
			}
		}
	}
	return c
}

func (c *contract) validate(location string, body []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	schema, err := c.compiler.Compile("file:///" + location)
	if err != nil {
		return err
	}
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(body))
	if err != nil {
		return err
	}
	return schema.Validate(value)
}

func (c *contract) checkAnswer(method, target string, status int, body []byte) error {
	location, _ := url.Parse(strings.TrimPrefix(target, "/baragon/v2"))
	_, pattern := c.routes.Handler(&http.Request{Method: method, URL: location})
	_, path, _ := strings.Cut(pattern, " ")
	operation, _ := c.openAPI.Paths[path][strings.ToLower(method)].(map[string]any)
	responses, _ := operation["responses"].(map[string]any)
	response, listed := responses[fmt.Sprint(status)].(map[string]any)
	pointer := fmt.Sprintf("#/paths/%s/%s/responses/%d", url.PathEscape(strings.ReplaceAll(path, "/", "~1")), strings.ToLower(method), status)
	switch shared, _ := response["$ref"].(string); {
	case status == http.StatusNotImplemented, location.Path == "/readyz":
		return nil
	case status == http.StatusGatewayTimeout && responses != nil:
		pointer = "#/components/responses/Problem"
	case !listed:
		return fmt.Errorf("OpenAPI does not list the status %d", status)
	case shared != "":
		pointer = shared
	case response["content"] == nil && len(body) == 0:
		return nil
	}
	return c.validate("openapi.yaml"+pointer+"/content/application~1json/schema", body)
}

// holdToOpenAPI fails the test on any later answer that the description does not allow.
func (p *process) holdToOpenAPI() {
	c := loadContract(p.t)
	p.Observe = func(method, path string, status int, body []byte) {
		if err := c.checkAnswer(method, path, status, body); err != nil {
			p.t.Errorf("%s %s gave %s: %v", method, path, body, err)
		}
	}
}

// checkEvent returns the type of an event, which its subject's channel must list.
func (c *contract) checkEvent(subject string, event []byte) (eventType string, err error) {
	if match := regexp.MustCompile(`"type":"([^"]+)"`).FindSubmatch(event); match != nil {
		eventType = string(match[1])
	}
	listed := strings.HasPrefix(subject, "$KV.")
	for _, channel := range c.asyncAPI.Channels {
		address := regexp.MustCompile(`\{\w+\}`).ReplaceAllString(channel.Address, "[^.]+")
		if channel.Address == "" {
			address = "_INBOX.*"
		}
		listed = listed || (regexp.MustCompile("^"+address+"$").MatchString(subject) && channel.Messages[eventType] != nil)
	}
	if !listed {
		return eventType, fmt.Errorf("AsyncAPI does not list %q on this subject", eventType)
	}
	return eventType, c.validate("ballast.schema.json#/$defs/"+eventType, event)
}

func TestTheContractCanBeBroken(t *testing.T) {
	t.Parallel()
	c := loadContract(t)
	const event = `{"specversion":"1.0","id":"1","source":"s","type":"ballast.request.rejected.v1","data":{"sequence":1,"reason":"r","excerpt":""}}`
	if _, err := c.checkEvent("ballast.requests.rejected", []byte(event)); err != nil {
		t.Error(err)
	}
	_, elsewhere := c.checkEvent("ballast.requests.other", []byte(event))
	_, widened := c.checkEvent("ballast.requests.rejected", []byte(strings.Replace(event, `"reason"`, `"new":1,"reason"`, 1)))
	for i, err := range []error{
		elsewhere, widened,
		c.checkAnswer(get, "/state", http.StatusOK, []byte("null")),
		c.checkAnswer(get, "/state", http.StatusTeapot, nil),
		c.checkAnswer(get, "/request/r", http.StatusOK, []byte(`{"loadBalancerRequestId":"r","loadBalancerState":"CANCELLED","message":"","agentResponses":{}}`)),
	} {
		if err == nil {
			t.Errorf("breach %d passed", i)
		}
	}
}

func TestEveryEventFitsItsSchema(t *testing.T) {
	t.Parallel()
	c, broker := loadContract(t), start(t, "nats")
	bus := broker.bus()
	var mu sync.Mutex
	unseen := map[string]bool{}
	definitions, _ := schemas.Files.ReadFile("ballast.schema.json")
	for _, match := range regexp.MustCompile(`"(ballast\.[\w.]+\.v\d+)": \{`).FindAllSubmatch(definitions, -1) {
		unseen[string(match[1])] = true
	}
	// Only users send these two.
	delete(unseen, "ballast.request.submit.v1")
	delete(unseen, "ballast.outcomes.call.v1")
	tap, err := bus.Subscribe(">", func(msg *nats.Msg) {
		// A consumer's deliveries are copies of what was published.
		if !bytes.HasPrefix(msg.Data, []byte(`{"specversion"`)) || strings.HasPrefix(msg.Reply, "$JS.ACK") {
			return
		}
		eventType, err := c.checkEvent(msg.Subject, msg.Data)
		mu.Lock()
		defer mu.Unlock()
		delete(unseen, eventType)
		if err != nil && unseen != nil {
			t.Errorf("%s carried %s: %v", msg.Subject, msg.Data, err)
		}
	})
	if err != nil || bus.Flush() != nil || len(unseen) < 15 {
		t.Fatal(err, unseen)
	}

	serve, node := broker.join("serve", "BALLAST_MASTER_KEY=master"), backend.Start(t, "node")
	serve.holdToOpenAPI()
	rename, refused := api.Add("2", api.Service("web")), api.Add("3", api.Service("web"), "127.0.0.1:9")
	rename.ReplaceServiceID, refused.Service.TemplateName = "old", "nonesuch"
	serve.Succeeds(api.Add("1", api.Service("old"), node.Addr), rename)
	serve.Ends(refused, lbr.Invalid)
	serve.Succeeds(swapOf("1", api.Service("old"), "127.0.0.1:9", node.Addr))
	serve.expect("/web", "node")
	bus.submit([]byte("{"))
	for subject, data := range map[string]string{"ballast.calls.state": "web", "ballast.calls.services": ""} {
		if _, err := bus.Request(subject, []byte(data), testenv.Patience); err != nil {
			t.Error(err)
		}
	}
	for _, call := range [][3]string{
		{get, "/renderedConfigs/web"},
		{post, "/aliases/a", "{}"},
		{post, "/load-balancer/default/count?count=1"},
		{get, "/weights/web"},
		{get, "/backup"},
		{post, "/plan", string(api.JSON(api.Add("5", lbr.Service{ID: "new", BasePath: "/web", Groups: []string{"default"}}, node.Addr)))},
		{post, "/auth/keys?authkey=master", `{"value":"k"}`},
		{get, "/auth/keys?authkey=master"},
		{del, "/auth/keys/k?authkey=master"},
	} {
		if _, _, err := serve.Retry(call[0], call[1], []byte(call[2])); err != nil {
			t.Error(err)
		}
	}
	staged := withHealthCheck(api.Service("web"), lbr.HealthCheck{Path: "/"})
	serve.Post(swapOf("staged", withRollout(staged, lbr.Rollout{}), node.Addr, backend.Start(t, "next").Addr))
	serve.waitsFor("staged", "Watching rollout")
	testenv.Eventually(t, func() error {
		mu.Lock()
		defer mu.Unlock()
		if unseen["ballast.rollout.comparison.v1"] {
			return errors.New("health-stats has sent no comparison")
		}
		return nil
	})
	api.Check(t, api.Must[lbr.Response](serve.Client, post, "/request/promote/staged"+api.Wait, nil), lbr.Success)
	broker.join("agent", "BALLAST_GROUP=empty").stop()
	serve.Post(api.Add("4", lbr.Service{ID: "waiting", BasePath: "/", Groups: []string{"empty"}}, node.Addr))
	serve.Cancel("4")

	testenv.Eventually(t, func() error {
		mu.Lock()
		defer mu.Unlock()
		if len(unseen) > 0 {
			return fmt.Errorf("no one has sent %v", slices.Sorted(maps.Keys(unseen)))
		}
		unseen = nil
		return tap.Unsubscribe()
	})
}
