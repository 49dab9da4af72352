package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/events"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/api/types/system"
)

// mockDocker answers the calls that `ballast docker` makes, on a socket of its own. `make test-docker` has the real daemon.
type mockDocker struct {
	t            *testing.T
	name, socket string
	server       *http.Server

	mu         sync.Mutex
	containers map[string]*container.InspectResponse
	events     []events.Message
	// emitted is closed and replaced at each event.
	emitted chan struct{}
	// broken is a part of the paths that are answered with 500, and hung of those that are not answered.
	broken, hung string
}

func startMockDocker(t *testing.T, name string) *mockDocker {
	// A test's own folder may have too long a path for a socket.
	dir, err := os.MkdirTemp("", "docker") //nolint:usetesting // See above.
	if err != nil {
		t.Fatal(err)
	}
	d := &mockDocker{t: t, name: name, socket: filepath.Join(dir, "socket"), containers: map[string]*container.InspectResponse{}, emitted: make(chan struct{})}
	d.listen()
	t.Cleanup(func() {
		_ = d.server.Close()
		_ = os.RemoveAll(dir)
	})
	return d
}

func (d *mockDocker) listen() {
	listener, err := net.Listen("unix", d.socket)
	if err != nil {
		d.t.Fatal(err)
	}
	server := &http.Server{Handler: d}
	d.server = server
	go func() { _ = server.Serve(listener) }()
}

func (d *mockDocker) locked(action func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	action()
}

func (d *mockDocker) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Api-Version", "1.41")
	w.Header().Set("Content-Type", "application/json")
	var broken, hung string
	d.locked(func() { broken, hung = d.broken, d.hung })
	switch path := strings.TrimPrefix(r.URL.Path, "/v1.41"); {
	case broken != "" && strings.Contains(path, broken):
		http.Error(w, `{"message": "broken on purpose"}`, http.StatusInternalServerError)
	case hung != "" && strings.Contains(path, hung):
		<-r.Context().Done()
	case path == "/_ping":
	case path == "/events":
		d.serveEvents(w, r)
	default:
		d.locked(func() { d.serveState(w, path) })
	}
}

func (d *mockDocker) serveState(w http.ResponseWriter, path string) {
	answer := json.NewEncoder(w)
	switch found := d.containers[strings.TrimSuffix(strings.TrimPrefix(path, "/containers/"), "/json")]; {
	case path == "/info":
		_ = answer.Encode(system.Info{ID: "cloned", Name: d.name, SystemTime: time.Now().Format(time.RFC3339Nano)})
	case path == "/containers/json":
		var list []container.Summary
		for id, c := range d.containers {
			list = append(list, container.Summary{ID: id, Labels: c.Config.Labels})
		}
		_ = answer.Encode(list)
	case found != nil:
		_ = answer.Encode(found)
	default:
		w.WriteHeader(http.StatusNotFound)
		fmt.Fprint(w, `{"message": "No such container"}`)
	}
}

func (d *mockDocker) serveEvents(w http.ResponseWriter, r *http.Request) {
	var (
		filters map[string]map[string]bool
		seconds int64
		nanos   int64
	)
	_ = json.Unmarshal([]byte(r.FormValue("filters")), &filters)
	_, _ = fmt.Sscanf(r.FormValue("since"), "%d.%d", &seconds, &nanos)
	for sent := 0; ; {
		var (
			fresh   []events.Message
			emitted chan struct{}
		)
		d.locked(func() { fresh, sent, emitted = d.events[sent:], len(d.events), d.emitted })
		for _, event := range fresh {
			if action, _, _ := strings.Cut(string(event.Action), ":"); filters["event"][action] && event.TimeNano >= seconds*1e9+nanos {
				_ = json.NewEncoder(w).Encode(event)
			}
		}
		if r.FormValue("until") != "" || http.NewResponseController(w).Flush() != nil {
			return
		}
		select {
		case <-emitted:
		case <-r.Context().Done():
			return
		}
	}
}

// emit changes a container, and sends an event. The attributes come as name=value.
func (d *mockDocker) emit(id string, action events.Action, change func(*container.InspectResponse), attributes ...string) {
	d.locked(func() {
		c := d.containers[id]
		change(c)
		actor := events.Actor{ID: id, Attributes: pairsOf(attributes)}
		maps.Copy(actor.Attributes, c.Config.Labels)
		d.events = append(d.events, events.Message{Type: events.ContainerEventType, Action: action, Actor: actor, TimeNano: time.Now().UnixNano()})
		close(d.emitted)
		d.emitted = make(chan struct{})
	})
}

func pairsOf(texts []string) map[string]string {
	pairs := map[string]string{}
	for _, text := range texts {
		name, value, _ := strings.Cut(text, "=")
		pairs[name] = value
	}
	return pairs
}

// run starts a container of the service web that has an address on loopback. It also exposes a UDP port, and publishes its TCP port as it is.
func (d *mockDocker) run(id, address string, labels ...string) {
	at, now := netip.MustParseAddrPort(address), time.Now().Format(time.RFC3339Nano)
	port := network.MustParsePort(fmt.Sprint(at.Port()))
	d.locked(func() {
		d.containers[id] = &container.InspectResponse{
			ID: id, Name: "/" + id, Created: now, State: &container.State{Running: true, StartedAt: now}, HostConfig: &container.HostConfig{},
			Config: &container.Config{
				Labels:       pairsOf(append([]string{"ballast.service=web"}, labels...)),
				ExposedPorts: network.PortSet{port: {}, network.MustParsePort("53/udp"): {}},
			},
			NetworkSettings: &container.NetworkSettings{
				Networks: map[string]*network.EndpointSettings{"bridge": {IPAddress: at.Addr()}},
				Ports:    network.PortMap{port: {{HostIP: netip.IPv4Unspecified(), HostPort: port.Port()}}},
			},
		}
	})
	d.emit(id, events.ActionStart, func(*container.InspectResponse) {})
}

func (d *mockDocker) signal(id, number string) {
	d.emit(id, events.ActionKill, func(*container.InspectResponse) {}, "signal="+number)
}

func (d *mockDocker) setHealth(id string, status container.HealthStatus) {
	d.emit(id, events.ActionHealthStatus+": "+events.Action(status), func(c *container.InspectResponse) { c.State.Health = &container.Health{Status: status} })
}

func (d *mockDocker) remove(id string) {
	d.emit(id, events.ActionDestroy, func(*container.InspectResponse) { delete(d.containers, id) })
}

// follow runs `ballast docker` on the mock.
func (d *mockDocker) follow(api *process, settings ...string) *process {
	own := []string{"DOCKER_HOST=unix://" + d.socket, "DOCKER_API_VERSION=", "BALLAST_URL=" + api.URL}
	return start(d.t, "docker", append(own, settings...)...)
}
