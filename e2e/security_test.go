package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/natsconn"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// secretMark begins every secret, so that one search finds any of them in a log.
const secretMark = "hunter2"

// passwordOf holds what a URL or a configuration file would take for syntax.
func passwordOf(role natsconn.Role) string { return secretMark + `@/"$#{ ` + string(role) }

func rolePasswords() (settings []string) {
	for _, role := range natsconn.Roles() {
		settings = append(settings, role.PasswordSetting()+"="+passwordOf(role))
	}
	return settings
}

func serverTLS(c natstest.Certificate) []string {
	return []string{"BALLAST_NATS_TLS_CERT=" + c.Cert, "BALLAST_NATS_TLS_KEY=" + c.Key, "BALLAST_NATS_CA=" + c.Cert}
}

func secretFile(t *testing.T, secret string) string {
	path := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(path, []byte(secret+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// discreet returns a process, not yet started, that fails the test if it logs a secret.
func discreet(t *testing.T, verb string, settings ...string) *process {
	p := prepare(t, verb, append(settings, "BALLAST_LOG_LEVEL=debug")...)
	t.Cleanup(func() {
		if strings.Contains(p.log(), secretMark) {
			t.Errorf("ballast %s has logged a secret", verb)
		}
	})
	return p
}

// logIn connects in a role. What the server denies shows in what does not arrive.
func logIn(t *testing.T, url string, role natsconn.Role, options ...nats.Option) *nats.Conn {
	t.Helper()
	conn, err := nats.Connect(url, append([]nats.Option{
		nats.UserInfo(string(role), passwordOf(role)), nats.Timeout(testenv.Patience),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}),
	}, options...)...)
	if err != nil {
		t.Fatalf("as %s: %v", role, err)
	}
	t.Cleanup(conn.Close)
	return conn
}

func mustNATS[T any](t *testing.T) func(T, error) T {
	return func(value T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// guardedStack is three brokers with passwords and TLS, and each service in its own role.
type guardedStack struct {
	t             *testing.T
	certificate   natstest.Certificate
	brokers       []*process
	ingest, agent *process
}

func startGuardedStack(t *testing.T) *guardedStack {
	s := &guardedStack{t: t, certificate: natstest.NewCertificate(t)}
	routes := []string{testenv.FreeAddr(t), testenv.FreeAddr(t), testenv.FreeAddr(t)}
	for _, addr := range routes {
		broker := discreet(t, "nats", slices.Concat(rolePasswords(), serverTLS(s.certificate))...)
		broker.set("BALLAST_NATS_CLUSTER_ADDR="+addr, "BALLAST_NATS_ROUTES="+strings.Join(routes, ", "), "BALLAST_NATS_CLUSTER_PASSWORD="+passwordOf("peer"))
		broker.launch()
		s.brokers = append(s.brokers, broker)
	}
	for _, broker := range s.brokers {
		broker.awaitReady()
	}
	// The agent comes first, so it has to wait for streams, and uses another broker than the rest.
	s.agent = s.launch("agent", natsconn.Agent, s.brokers[1])
	s.agent.awaitLog("waiting for an ingest or a worker")
	s.ingest = s.launch("ingest", natsconn.Control, s.brokers[0])
	s.ingest.awaitReady()
	s.launch("worker", natsconn.Control, s.brokers[0])
	s.launch("health-stats", natsconn.Control, s.brokers[0])
	s.agent.awaitLog(`"joined"`)
	return s
}

func (s *guardedStack) launch(verb string, role natsconn.Role, broker *process) *process {
	p := discreet(s.t, verb, "BALLAST_NATS_URL="+broker.nats, "BALLAST_NATS_CA="+s.certificate.Cert, "BALLAST_NATS_REPLICAS=3",
		"BALLAST_NATS_PASSWORD_FILE="+secretFile(s.t, passwordOf(role)))
	s.t.Cleanup(func() {
		if strings.Contains(p.log(), "Permissions Violation") {
			s.t.Errorf("ballast %s went beyond its role", verb)
		}
	})
	p.launch()
	return p
}

func (s *guardedStack) as(t *testing.T, role natsconn.Role) *nats.Conn {
	return logIn(t, s.brokers[2].nats, role, nats.RootCAs(s.certificate.Cert))
}

func (s *guardedStack) scheduler(t *testing.T) *bus {
	b := &bus{Conn: s.as(t, natsconn.Scheduler), t: t, statuses: map[string][]lbr.Response{}}
	mustNATS[*nats.Subscription](t)(b.Subscribe(events.StatusPrefix+">", b.note))
	return b
}

func TestAClusterWorksUnderLeastPrivilege(t *testing.T) {
	t.Parallel()
	s, service := startGuardedStack(t), startMoodyService(t)

	// Each step builds on those before it.
	_ = t.Run("a scheduler deploys", func(t *testing.T) { s.deployAsScheduler(t, service) }) &&
		t.Run("outcomes and weights flow", func(t *testing.T) { s.balance(t, service) }) &&
		t.Run("no answer lands in Ballast's account", s.misdirectAnswers) &&
		t.Run("an agent's consumers write nothing", s.misdirectConsumers) &&
		t.Run("an agent's presence erases no lease", s.rollUpTheFleet)
}

func (s *guardedStack) deployAsScheduler(t *testing.T, service *moodyService) {
	b, answered := s.scheduler(t), mustNATS[*nats.Msg](t)
	rejections := mustNATS[*nats.Subscription](t)(b.SubscribeSync(events.RejectedSubject))

	answered(b.Request(events.SubmitSubject, []byte("no request"), testenv.Patience))
	answered(rejections.NextMsg(testenv.Patience))
	b.submit(api.JSON(api.Add("app-1", api.Service("app"), service.addresses...)))
	api.Check(t, b.await("app-1"), lbr.Success)
	if status := answered(b.Request(events.StatusCall, []byte("app-1"), testenv.Patience)); !strings.Contains(string(status.Data), `"SUCCESS"`) {
		t.Errorf("the status call gave %s", status.Data)
	}
	// This is the one call that goes to an agent, and it fails without an answer.
	api.Must[[]events.File](api.Client{T: t, URL: s.ingest.URL}, http.MethodGet, "/renderedConfigs/app", nil)
}

func (s *guardedStack) balance(t *testing.T, service *moodyService) {
	conn := s.as(t, natsconn.Balancer)
	weight, library := subscribedWeight(t, conn, "app", service.addresses[0]), callShare(deafClient(t, conn, "app"), "http://app/")
	outcomes := mustNATS[*nats.Subscription](t)(s.as(t, natsconn.Control).SubscribeSync(events.OutcomesSubject("app")))
	service.bad.Store(true)
	keepCalling(t, callShare(http.DefaultClient, s.agent.url("/app")))
	for _, share := range []gauge{weight, library} {
		testenv.Eventually(t, func() error {
			got, err := share()
			if err == nil && got > 0.05 {
				err = fmt.Errorf("the bad backend still has a share of %.2f", got)
			}
			return err
		})
	}
	for heard := ""; !strings.Contains(heard, "/ballast/client/"); {
		heard = string(mustNATS[*nats.Msg](t)(outcomes.NextMsg(testenv.Patience)).Data)
	}
}

func (s *guardedStack) misdirectAnswers(t *testing.T) {
	control := s.as(t, natsconn.Control)
	landed := make(chan *nats.Msg, 100)
	targets := []string{"$KV.BALLAST_STATE.svc.x", "$KV.BALLAST_FLEET.lease.x", "$KV.BALLAST_REQUESTS.req.x", "ballast.commands.default.x"}
	for _, target := range targets {
		mustNATS[*nats.Subscription](t)(control.ChanSubscribe(target, landed))
	}
	for role, question := range map[natsconn.Role]string{
		natsconn.Agent:     "$JS.API.STREAM.INFO.KV_BALLAST_STATE",
		natsconn.Scheduler: events.StatusCall,
		natsconn.Balancer:  "$JS.API.DIRECT.GET.KV_BALLAST_WEIGHTS.$KV.BALLAST_WEIGHTS.app",
	} {
		conn := s.as(t, role)
		for _, target := range targets {
			if err := conn.PublishRequest(question, target, nil); err != nil {
				t.Fatal(err)
			}
			mustNATS[*nats.Msg](t)(conn.Request(question, nil, testenv.Patience))
		}
	}
	if err := control.Flush(); err != nil || len(landed) > 0 {
		t.Errorf("%d answers have landed: %v", len(landed), err)
	}
}

func (s *guardedStack) misdirectConsumers(t *testing.T) {
	js := mustNATS[jetstream.JetStream](t)(jetstream.New(s.as(t, natsconn.Agent), jetstream.WithDefaultTimeout(testenv.Patience)))
	push := func(name, target string) (jetstream.PushConsumer, error) {
		return js.CreatePushConsumer(t.Context(), "KV_BALLAST_STATE", jetstream.ConsumerConfig{
			Name: name, FilterSubject: "$KV.BALLAST_STATE.svc.*", DeliverSubject: target, AckPolicy: jetstream.AckNonePolicy,
		})
	}
	var idle []jetstream.PushConsumer
	for i, target := range []string{"$KV.BALLAST_STATE.svc.x", "$KV.BALLAST_FLEET.lease.worker", "ballast.commands.default.app", "$JS.API.STREAM.PURGE.KV_BALLAST_STATE"} {
		if consumer, err := push(fmt.Sprint("idle", i), target); err == nil {
			idle = append(idle, consumer)
		} else if _, refused := errors.AsType[*jetstream.APIError](err); !refused {
			t.Fatal(err)
		}
	}

	// The server delivers only where someone listens to that very subject, as the stream of submissions does.
	scheduler := s.scheduler(t)
	noisy := mustNATS[jetstream.PushConsumer](t)(push("noisy", events.SubmitSubject))
	testenv.Eventually(t, func() error {
		info, err := noisy.Info(t.Context())
		if err == nil && info.Delivered.Consumer == 0 {
			err = errors.New("nothing has been delivered")
		}
		return err
	})
	scheduler.submit(api.JSON(api.Delete("app-2", api.Service("app"))))
	api.Check(t, scheduler.await("app-2"), lbr.Success)
	scheduler.mu.Lock()
	defer scheduler.mu.Unlock()
	if len(scheduler.statuses) > 1 {
		t.Errorf("a stored state has passed for a request: %+v", scheduler.statuses)
	}
	for _, consumer := range idle {
		if info := mustNATS[*jetstream.ConsumerInfo](t)(consumer.Info(t.Context())); info.Delivered.Consumer > 0 {
			t.Errorf("a consumer has delivered to %s", info.Config.DeliverSubject)
		}
	}
}

func (s *guardedStack) rollUpTheFleet(t *testing.T) {
	rollup := &nats.Msg{Subject: "$KV.BALLAST_FLEET.agent.x.x", Header: nats.Header{jetstream.MsgRollup: {jetstream.MsgRollupAll}}}
	answer := mustNATS[*nats.Msg](t)(s.as(t, natsconn.Agent).RequestMsg(rollup, testenv.Patience))
	if !strings.Contains(string(answer.Data), "rollup not permitted") {
		t.Errorf("a rollup gave %s", answer.Data)
	}
}

func TestServeTakesPasswordsAndKeepsItsData(t *testing.T) {
	t.Parallel()
	serve, node, certificate := discreet(t, "serve"), backend.Start(t, "node"), natstest.NewCertificate(t)
	serve.start()
	serve.Succeeds(api.Add("before", api.Service("web"), node.Addr))
	serve.stop()

	serve.set(serverTLS(certificate)...)
	serve.set("BALLAST_NATS_CLIENT_CA="+certificate.Cert, "BALLAST_NATS_SCHEDULER_PASSWORD_FILE="+secretFile(t, passwordOf(natsconn.Scheduler)),
		"BALLAST_AUTH_KEY_FILE="+secretFile(t, secretMark))
	serve.start()
	serve.State("web")
	request := api.JSON(api.Add("after", api.Service("api"), node.Addr))
	serve.Expect(http.StatusForbidden, "", http.MethodPost, "/request", request)
	serve.Expect(http.StatusOK, `"SUCCESS"`, http.MethodPost, "/request"+api.Wait, request, "Authorization", "Bearer "+secretMark)
	if strings.Contains(serve.log(), "unknown setting") {
		t.Error("a secret's file counts as an unknown setting")
	}

	trusting, certified := nats.RootCAs(certificate.Cert), nats.ClientCert(certificate.Cert, certificate.Key)
	logIn(t, serve.nats, natsconn.Scheduler, trusting, certified)
	for who, options := range map[string][]nats.Option{
		"a stranger":                   {trusting, certified},
		"a wrong password":             {trusting, certified, nats.UserInfo("scheduler", secretMark)},
		"a token":                      {trusting, certified, nats.Token(secretMark)},
		"a role that has no password":  {trusting, certified, nats.UserInfo("control", "")},
		"serve's own user":             {trusting, certified, nats.UserInfo("ballast", "")},
		"a client with no certificate": {trusting, nats.UserInfo("scheduler", passwordOf(natsconn.Scheduler))},
	} {
		if conn, err := nats.Connect(serve.nats, options...); err == nil {
			conn.Close()
			t.Errorf("%s got in", who)
		}
	}
}

func TestARefusedServiceSaysWhy(t *testing.T) {
	t.Parallel()
	broker := start(t, "nats", rolePasswords()...)
	worker := discreet(t, "worker", "BALLAST_NATS_URL=nats://control:"+secretMark+"@"+broker.nats)
	worker.launch()
	worker.awaitLog("uthorization")
	broker.join("serve", "BALLAST_NATS_PASSWORD="+passwordOf(natsconn.Control))
}

func TestAPeerNeedsThePasswordAndACertificate(t *testing.T) {
	t.Parallel()
	ours, other := natstest.NewCertificate(t), natstest.NewCertificate(t)
	addr := testenv.FreeAddr(t)
	peer := func(addr, route, password string, settings ...string) *process {
		p := discreet(t, "nats", append(serverTLS(ours), settings...)...)
		p.set("BALLAST_NATS_CLUSTER_ADDR="+addr, "BALLAST_NATS_ROUTES="+route, "BALLAST_NATS_CLUSTER_PASSWORD="+secretMark+password)
		p.launch()
		return p
	}
	member := peer(addr, addr, "right")
	peer(testenv.FreeAddr(t), addr, "wrong")
	peer(testenv.FreeAddr(t), addr, "right", "BALLAST_NATS_TLS_CERT="+other.Cert, "BALLAST_NATS_TLS_KEY="+other.Key)
	member.awaitLog("authentication error")
	member.awaitLog("TLS route handshake error")
	member.Expect(http.StatusServiceUnavailable, "leader", http.MethodGet, "/readyz", nil)
}

func TestAnUnsafeBrokerDoesNotStart(t *testing.T) {
	t.Parallel()
	peer := testenv.FreeAddr(t)
	cluster := "BALLAST_NATS_CLUSTER_ADDR=" + peer + " BALLAST_NATS_ROUTES=" + peer
	for want, settings := range map[string]string{
		"BALLAST_NATS_CLUSTER_ADDR reaches beyond loopback": cluster + " BALLAST_NATS_CLUSTER_ADDR=0.0.0.0:0",
		"a cluster needs both":                              "BALLAST_NATS_ROUTES=" + peer,
		`"nats-1" is not a host:port`:                       cluster + " BALLAST_NATS_ROUTES=nats-1",
		"set BALLAST_NATS_CLUSTER_PASSWORD too":             cluster + " BALLAST_NATS_AGENT_PASSWORD=a",
		"a different password":                              "BALLAST_NATS_AGENT_PASSWORD=a BALLAST_NATS_CONTROL_PASSWORD=a",
		"is empty":                                          "BALLAST_NATS_AGENT_PASSWORD_FILE=" + secretFile(t, ""),
		"set only one of":                                   "BALLAST_NATS_AGENT_PASSWORD=a BALLAST_NATS_AGENT_PASSWORD_FILE=" + secretFile(t, "b"),
		"BALLAST_NATS_AGENT_PASSWORD_FILE: open":            "BALLAST_NATS_AGENT_PASSWORD_FILE=/no/file",
		"or neither":                                        "BALLAST_NATS_TLS_KEY=/no/file",
		"needs BALLAST_NATS_TLS_CERT":                       "BALLAST_NATS_CLIENT_CA=/no/file",
		"read NATS's certificates":                          "BALLAST_NATS_TLS_CERT=/no/file BALLAST_NATS_TLS_KEY=/no/file",
	} {
		prepare(t, "nats", strings.Fields(settings)...).refuses(want)
	}
}
