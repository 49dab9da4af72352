package natsconn_test

import (
	"crypto/tls"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/ballast-lb/ballast/internal/platform/natsconn"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestEachWayIntoAnOutsideServer(t *testing.T) {
	ours, other := natstest.NewCertificate(t), natstest.NewCertificate(t)
	secured := func(verify bool) *tls.Config {
		return must(server.GenTLSConfig(&server.TLSConfigOpts{CertFile: ours.Cert, KeyFile: ours.Key, CaFile: ours.Cert, Verify: verify}))
	}
	operated, creds := newOperator(t)
	_, otherCreds := newOperator(t)

	type config = natsconn.Config
	for name, c := range map[string]struct {
		server       *server.Options
		right, wrong config
	}{
		"the role's password": {&server.Options{Username: "agent", Password: "p"}, config{Password: "p"}, config{Password: "q"}},
		"another user":        {&server.Options{Username: "edge", Password: "p"}, config{User: "edge", Password: "p"}, config{Password: "p"}},
		"a token":             {&server.Options{Authorization: "t"}, config{Token: "t"}, config{Token: "u"}},
		"a credentials file":  {operated, config{Creds: creds}, config{Creds: otherCreds}},
		"an authority":        {&server.Options{TLSConfig: secured(false)}, config{CA: ours.Cert}, config{CA: other.Cert}},
		"no fall from TLS":    {&server.Options{}, config{}, config{CA: ours.Cert}},
		"a client certificate": {
			&server.Options{TLSConfig: secured(true)},
			config{CA: ours.Cert, ClientCert: ours.Cert, ClientKey: ours.Key},
			config{CA: ours.Cert, ClientCert: other.Cert, ClientKey: other.Key},
		},
	} {
		t.Run(name, func(t *testing.T) {
			c.server.Host, c.server.Port, c.server.NoSigs = "127.0.0.1", server.RANDOM_PORT, true
			s := must(server.NewServer(c.server))
			s.Start()
			t.Cleanup(s.Shutdown)
			if !s.ReadyForConnections(testenv.Patience) {
				t.Fatal("the server did not start")
			}
			for config, want := range map[config]bool{c.right: true, c.wrong: false} {
				conn := must(natsconn.Dial(s.Addr().String(), name, slog.New(slog.DiscardHandler), must(config.Options(natsconn.Agent))...))
				if conn.IsConnected() != want {
					t.Errorf("with %+v, connected is %v: %v", config, !want, conn.LastError())
				}
				conn.Close()
			}
		})
	}
}

// newOperator returns a server that trusts one operator, and the credentials file of one of its users.
func newOperator(t *testing.T) (*server.Options, string) {
	operator, account, user := must(nkeys.CreateOperator()), must(nkeys.CreateAccount()), must(nkeys.CreateUser())
	accountID, resolver := must(account.PublicKey()), &server.MemAccResolver{}
	if err := resolver.Store(accountID, must(jwt.NewAccountClaims(accountID).Encode(operator))); err != nil {
		t.Fatal(err)
	}
	token, path := must(jwt.NewUserClaims(must(user.PublicKey())).Encode(account)), filepath.Join(t.TempDir(), "user.creds")
	if err := os.WriteFile(path, must(jwt.FormatUserConfig(token, must(user.Seed()))), 0o600); err != nil {
		t.Fatal(err)
	}
	return &server.Options{TrustedKeys: []string{must(operator.PublicKey())}, AccountResolver: resolver}, path
}

func TestABadSettingIsNamedAndNoSecretIsQuoted(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "missing")
	for want, config := range map[string]natsconn.Config{
		"only one of":                 {Password: "hunter2", Token: "hunter2"},
		"needs BALLAST_NATS_PASSWORD": {User: "edge"},
		"or neither":                  {ClientCert: missing},
		"BALLAST_NATS_CREDS: ":        {Creds: missing},
		"BALLAST_NATS_CA: ":           {CA: missing},
		"BALLAST_NATS_CLIENT_KEY: ":   {ClientCert: missing, ClientKey: missing},
		"BALLAST_NATS_URL is not":     {URL: "nats://edge:hunter2/@127.0.0.1"},
	} {
		options, err := config.Options(natsconn.Control)
		if err == nil {
			_, err = natsconn.Dial(config.URL+","+testenv.FreeAddr(t), "test", testenv.Log(t), options...)
		}
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%+v gave %v, want %q", config, err, want)
		}
	}
}
