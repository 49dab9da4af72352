package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/e2e/chaos"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// cluster is three brokers and the services on them. Every link to or between the brokers can be cut.
type cluster struct {
	t       *testing.T
	network *chaos.Network
	named   map[string]*process

	names, brokers, agents []string
}

// newCluster returns a cluster whose processes have not started.
func newCluster(t *testing.T) *cluster {
	c := &cluster{t: t, network: chaos.NewNetwork(t), named: map[string]*process{}, brokers: []string{"nats-1", "nats-2", "nats-3"}}
	peerAddrs := map[string]string{}
	for _, name := range c.brokers {
		peerAddrs[name] = testenv.FreeAddr(t)
	}
	for _, name := range c.brokers {
		var routes []string
		for _, peer := range c.brokers {
			if peer == name {
				routes = append(routes, peerAddrs[name])
			} else {
				routes = append(routes, c.network.Link(name, peer, peerAddrs[peer]))
			}
		}
		c.names, c.named[name] = append(c.names, name), prepare(t, "nats", "BALLAST_NATS_NAME="+name,
			"BALLAST_NATS_CLUSTER_ADDR="+peerAddrs[name], "BALLAST_NATS_ROUTES="+strings.Join(routes, ","),
			"BALLAST_NATS_ADVERTISE=none", "BALLAST_NATS_CLUSTER_ADVERTISE=none")
	}
	return c
}

func (c *cluster) addService(name, verb string, settings ...string) *process {
	var urls []string
	for _, broker := range c.brokers {
		urls = append(urls, "nats://"+c.network.Link(name, broker, c.named[broker].nats))
	}
	c.names, c.named[name] = append(c.names, name), prepare(c.t, verb, append(settings, "BALLAST_NATS_URL="+strings.Join(urls, ","))...)
	return c.named[name]
}

// add prepares some processes of one verb, and returns their names: the verb and a number.
func (c *cluster) add(verb string, count int) (names []string) {
	for i := range count {
		name := fmt.Sprint(verb, "-", i+1)
		c.addService(name, verb, "BALLAST_WORKER_ID="+name, "BALLAST_HEALTH_STATS_ID="+name)
		names = append(names, name)
	}
	return names
}

func (c *cluster) addAgent(name string, settings ...string) *process {
	c.agents = append(c.agents, name)
	return c.addService(name, "agent", append(settings, "BALLAST_AGENT_ID="+name)...)
}

// launchAll starts, in no fixed order, every process but these.
func (c *cluster) launchAll(except ...string) {
	for name, p := range c.named {
		if !slices.Contains(except, name) {
			p.launch()
		}
	}
}

// awaitHealth waits until every process but these is ready, and every agent is in its group.
func (c *cluster) awaitHealth(down ...string) {
	c.t.Helper()
	for name, p := range c.named {
		if !slices.Contains(down, name) {
			p.awaitReady()
		}
	}
	c.awaitLive(len(c.agents))
}

func (c *cluster) awaitLive(agents int) {
	c.t.Helper()
	testenv.Eventually(c.t, func() error {
		live, err := api.Fetch[[]string](c.named["ingest-1"].Client, http.MethodGet, "/load-balancer/default/hosts", nil)
		if err == nil && len(live) != agents {
			err = fmt.Errorf("the live agents are %v", live)
		}
		return err
	})
}

// newSmallCluster has one ingest, one worker and one agent, none of which has started.
func newSmallCluster(t *testing.T) (c *cluster, ingest, worker, agent *process) {
	t.Parallel()
	c = newCluster(t)
	return c, c.named[c.add("ingest", 1)[0]], c.named[c.add("worker", 1)[0]], c.addAgent("lb")
}

// settles posts a request until it is answered. It must end SUCCESS, and with no doubt about any agent.
func (p *process) settles(request lbr.Request) {
	p.t.Helper()
	p.comesToSucceed(http.MethodPost, "/request?wait=2s", api.JSON(request))
}

func (p *process) comesToSucceed(method, path string, body []byte) {
	p.t.Helper()
	var response lbr.Response
	testenv.Eventually(p.t, func() (err error) {
		response, err = api.Fetch[lbr.Response](p.Client, method, path, body)
		if err == nil && !response.State.Final() {
			err = fmt.Errorf("the request is %s", response.State)
		}
		return err
	})
	api.Check(p.t, response, lbr.Success)
	if len(response.Warnings) > 0 {
		p.t.Errorf("request %s has warnings: %v", response.RequestID, response.Warnings)
	}
}

// eachStream waits until check passes for every stream, as a broker tells of it.
func (c *cluster) eachStream(broker string, check func(*nats.Conn, *jetstream.StreamInfo) error) {
	c.t.Helper()
	conn := c.named[broker].bus().Conn
	js, _ := jetstream.New(conn)
	testenv.Eventually(c.t, func() (err error) {
		streams := js.ListStreams(c.t.Context())
		for info := range streams.Info() {
			err = errors.Join(err, check(conn, info))
		}
		return errors.Join(err, streams.Err())
	})
}

// crown makes one broker the leader of every stream.
func (c *cluster) crown(broker string) {
	c.t.Helper()
	c.eachStream(broker, func(conn *nats.Conn, info *jetstream.StreamInfo) error {
		if err := hasThreeCopies(conn, info); err != nil || info.Cluster.Leader == broker {
			return err
		}
		_, err := conn.Request("$JS.API.STREAM.LEADER.STEPDOWN."+info.Config.Name, fmt.Appendf(nil, `{"placement":{"preferred":%q}}`, broker), time.Second)
		return errors.Join(fmt.Errorf("%s is led by %q", info.Config.Name, info.Cluster.Leader), err)
	})
}

func hasThreeCopies(_ *nats.Conn, info *jetstream.StreamInfo) error {
	if followers := info.Cluster.Replicas; len(followers) != 2 || !followers[0].Current || !followers[1].Current {
		return fmt.Errorf("%s has %d copies, or one lags", info.Config.Name, len(followers)+1)
	}
	return nil
}

func TestAStoreMadeOnTwoBrokersGrowsToThree(t *testing.T) {
	c, ingest, worker, agent := newSmallCluster(t)
	web, node := api.Service("web"), backend.Start(t, "node")
	// A new cluster elects no leader until all its servers have met. A restart makes two forget the third.
	c.launchAll("ingest-1", "worker-1", "lb")
	for _, name := range c.brokers {
		c.named[name].awaitReady()
	}
	for _, name := range c.brokers {
		c.named[name].kill()
	}
	c.launchAll("nats-3")
	c.awaitHealth("nats-3")
	ingest.settles(api.Add("first", web, node.Addr))
	worker.awaitLog("too few copies")

	c.named["nats-3"].start()
	c.eachStream("nats-3", hasThreeCopies)
	c.named["nats-1"].kill()
	ingest.comesToSucceed(http.MethodGet, "/request/first", nil)
	ingest.settles(api.Delete("second", web))
	agent.expect("/web", "404")
}

func TestAnElectionFailsNoRequestAndLosesNoAgent(t *testing.T) {
	c, ingest, worker, agent := newSmallCluster(t)
	// Every connection outlives the broker, and an agent may be silent for less time than an election takes.
	for _, p := range []*process{ingest, worker, agent} {
		p.set("BALLAST_NATS_URL=nats://"+c.named["nats-2"].nats, "BALLAST_HEARTBEAT=200ms", "BALLAST_AGENT_TIMEOUT=3900ms")
	}
	c.launchAll()
	c.awaitHealth()
	c.crown("nats-1")

	c.named["nats-1"].kill()
	request := api.Add("once", api.Service("web"), backend.Start(t, "node").Addr)
	ingest.Expect(http.StatusGatewayTimeout, "goes on trying", http.MethodPost, "/request", api.JSON(request))
	ingest.comesToSucceed(http.MethodGet, "/request/once", nil)
	agent.expect("/web", "node")
	if strings.Contains(worker.log(), "agent is lost") {
		t.Error("the worker gave up a healthy agent")
	}
}

func TestServicesLeaveABrokerThatIsCutOffFromItsPeers(t *testing.T) {
	c, ingest, _, agent := newSmallCluster(t)
	for _, name := range []string{"ingest-1", "worker-1", "lb"} {
		c.network.Cut(name, "nats-2", "nats-3")
	}
	c.launchAll()
	c.awaitHealth()
	c.crown("nats-1")
	c.network.Heal()

	c.network.Cut("nats-1", c.brokers...)
	ingest.settles(api.Add("first", api.Service("web"), backend.Start(t, "node").Addr))
	agent.expect("/web", "node")
	agent.awaitLog("trying another")
}

// The link between nats-1 and nats-3 is cut, and the streams' leaders move between them for a while.
// The worker on nats-2 reaches both and renews its lease, but the agents on nats-1 do not.
func TestACutBetweenTwoBrokersLosesNoAgent(t *testing.T) {
	const cutFor = 31 * time.Second
	c, ingest, worker, _ := newSmallCluster(t)
	c.addAgent("lb-2")
	// The agents' silence is a matter of chance, and passes the default timeout only now and then.
	worker.set("BALLAST_NATS_URL=nats://"+c.named["nats-2"].nats, "BALLAST_AGENT_TIMEOUT=3900ms")
	for _, name := range c.agents {
		c.named[name].set("BALLAST_HEARTBEAT=200ms")
	}
	// This agent cannot move, so it is silent until an election brings the streams within its reach.
	c.named["lb"].set("BALLAST_NATS_URL=nats://" + c.named["nats-1"].nats)
	c.network.Cut("lb-2", "nats-2", "nats-3")
	c.launchAll()
	c.awaitHealth()
	c.network.Heal()
	c.crown("nats-3")
	web, nodes := api.Service("web"), []*backend.Backend{backend.Start(t, "0"), backend.Start(t, "1")}

	c.network.Cut("nats-1", "nats-3")
	healed := make(chan struct{})
	time.AfterFunc(cutFor, func() { c.network.Heal(); close(healed) })
	swaps := time.NewTicker(time.Second)
	defer swaps.Stop()
	for n, cut := 0, true; cut; n++ {
		select {
		case <-healed:
			cut = false
		case <-swaps.C:
		}
		swap := api.Add(fmt.Sprint("swap-", n), web, nodes[n%2].Addr)
		swap.RemoveUpstreams = api.Upstreams(nodes[1-n%2].Addr)
		ingest.settles(swap)
		for _, name := range c.agents {
			c.named[name].expect("/web", fmt.Sprint(n%2))
		}
	}
	if strings.Contains(worker.log(), "agent is lost") {
		t.Error("the worker gave up a healthy agent")
	}
}

func TestTwoBrokersOfThreeAreEnoughAfterAPowerCut(t *testing.T) {
	c, ingest, worker, agent := newSmallCluster(t)
	web := api.Service("web")
	c.launchAll()
	c.awaitHealth()
	c.eachStream("nats-1", hasThreeCopies)
	ingest.settles(api.Add("first", web, backend.Start(t, "old").Addr))

	for _, name := range c.brokers {
		c.named[name].kill()
	}
	c.named["nats-1"].launch()
	c.named["nats-2"].launch()
	agent.expect("/web", "old")
	ingest.settles(api.Add("second", web, backend.Start(t, "next").Addr))
	agent.expect("/web", "old", "next")
	if !strings.Contains(worker.log()+ingest.log(), "replacing a stream in memory") {
		t.Error("the streams in memory found a leader, so there is no longer a need to replace them")
	}
}

func TestAStandbyNeedNotWaitAfterACleanStop(t *testing.T) {
	c, ingest, leader, _ := newSmallCluster(t)
	leader.set("BALLAST_LEASE=1h")
	c.launchAll()
	c.awaitHealth()
	standby := c.addService("standby", "worker", "BALLAST_LEASE=1h")
	standby.start()
	standby.awaitLog("standing by")
	leader.stop()
	ingest.settles(api.Add("first", api.Service("web"), "127.0.0.1:9"))
}

func TestAWorkerThatResumesAfterItsLeaseDoesNothing(t *testing.T) {
	t.Parallel()
	plane, web := startControlPlane(t, "BALLAST_LEASE=3s"), api.Service("web")
	agent := plane.agent("lb")
	plane.broker.join("worker", "BALLAST_LEASE=3s").awaitLog("standing by")
	old, next := backend.Start(t, "old"), backend.Start(t, "next")
	plane.worker.signal(syscall.SIGSTOP)
	plane.Succeeds(api.Add("first", web, old.Addr), api.Add("second", web, next.Addr), api.Remove("third", web, old.Addr))

	// The requests wait in the sleeper's connection, as work that it has yet to do.
	bus := plane.broker.bus()
	commands, err := bus.SubscribeSync("ballast.commands.>")
	if err = errors.Join(err, bus.Flush()); err != nil {
		t.Fatal(err)
	}
	plane.worker.signal(syscall.SIGCONT)
	plane.worker.awaitLog("standing by")
	if err := bus.Flush(); err != nil {
		t.Fatal(err)
	}
	if sent, _, _ := commands.Pending(); sent > 0 {
		t.Errorf("the worker sent %d commands", sent)
	}
	agent.expect("/web", "next")
}

func TestAFullStoreRefusesNewWorkAndFinishesTheRest(t *testing.T) {
	t.Parallel()
	addr, dir := netip.MustParseAddrPort(testenv.FreeAddr(t)), t.TempDir()
	startBroker := func(limit int64) *server.Server {
		broker, err := server.NewServer(&server.Options{
			Host: addr.Addr().String(), Port: int(addr.Port()), NoSigs: true,
			JetStream: true, StoreDir: dir, JetStreamMaxStore: limit, JetStreamMaxMemory: 256 << 20,
		})
		if err != nil {
			t.Fatal(err)
		}
		broker.Start()
		t.Cleanup(func() { broker.Shutdown(); broker.WaitForShutdown() })
		return broker
	}
	broker, bus := startBroker(16<<20), &process{t: t, nats: addr.String()}
	ingest := bus.join("ingest")
	bus.join("agent")

	// With no worker yet, all that is taken is still owed a commit and a result.
	request := func(n int) lbr.Request {
		service := api.Service(fmt.Sprint("web-", n))
		service.Options = lbr.Options{"padding": strings.Repeat("x", 64<<10)}
		return api.Add(service.ID, service, "127.0.0.1:9")
	}
	taken := 0
	testenv.Eventually(t, func() error {
		for ; ; taken++ {
			status, answer, err := ingest.Try(http.MethodPost, "/request", api.JSON(request(taken)))
			if strings.Contains(string(answer), `504,"message":"the store is full`) {
				return nil
			} else if status != http.StatusOK {
				return errors.Join(fmt.Errorf("got %d %s", status, answer), err)
			}
		}
	})
	if taken < 30 {
		t.Errorf("the store took only %d requests", taken)
	}
	ingest.shows(`requests_refused_total{cause="store_full"} > 0`)
	bus.join("worker")
	for n := range taken {
		ingest.settles(request(n))
	}

	broker.Shutdown()
	broker.WaitForShutdown()
	startBroker(64 << 20)
	ingest.settles(request(taken))
}
