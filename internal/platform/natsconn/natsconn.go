// Package natsconn connects to NATS in the way that every service needs.
package natsconn

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

// Dial returns a connection that reconnects without limit, even if no server is running yet.
func Dial(urls, name string, log *slog.Logger, extra ...nats.Option) (*nats.Conn, error) {
	options := []nats.Option{
		nats.Name(name),
		nats.RetryOnFailedConnect(true),
		nats.MaxReconnects(-1),
		nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(200 * time.Millisecond),
		// A buffered write could be sent long after its caller has abandoned it.
		nats.ReconnectBufSize(-1),
		// A server that stops without closing the connection is detected within 6 s.
		nats.PingInterval(2 * time.Second),
		nats.MaxPingsOutstanding(2),
		nats.NoCallbacksAfterClientClose(),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) { log.Warn("lost the connection to NATS", "cause", err) }),
		nats.ReconnectHandler(func(conn *nats.Conn) { log.Info("connected to NATS again", "server", conn.ConnectedUrlRedacted()) }),
		// A denied publish looks like a timeout. Only this handler gets its cause.
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { log.Warn("NATS reports an error", "cause", err) }),
	}
	conn, err := nats.Connect(urls, append(options, extra...)...)
	if _, ok := errors.AsType[*url.Error](err); ok {
		// The parser's error quotes the URL, which may hold a password.
		return nil, errors.New("BALLAST_NATS_URL is not a list of URLs such as nats://host:4222")
	} else if err != nil {
		return nil, fmt.Errorf("connect to NATS: %w", err)
	}
	return conn, nil
}

// Role is the name of a NATS user, which has a fixed set of permissions.
type Role string

// The roles of Ballast's services and of their clients.
const (
	Control   Role = "control"
	Agent     Role = "agent"
	Scheduler Role = "scheduler"
	Balancer  Role = "balancer"
)

// Roles lists every role.
func Roles() []Role { return []Role{Control, Agent, Scheduler, Balancer} }

// PasswordSetting is the variable that gives a server the role's password.
func (r Role) PasswordSetting() string {
	return "BALLAST_NATS_" + strings.ToUpper(string(r)) + "_PASSWORD"
}

// Config says how a process reaches a NATS server that is not its own.
type Config struct {
	URL        string `envconfig:"BALLAST_NATS_URL" desc:"the NATS servers to use, comma-separated; when unset, serve embeds one and the others use nats://127.0.0.1:4222"`
	User       string `envconfig:"BALLAST_NATS_USER" desc:"the NATS user to log in as; by default agent for an agent, and otherwise control"`
	Password   string `envconfig:"BALLAST_NATS_PASSWORD" desc:"that user's password"`
	Token      string `envconfig:"BALLAST_NATS_TOKEN" desc:"a NATS token, in place of a password"`
	Creds      string `envconfig:"BALLAST_NATS_CREDS" desc:"a NATS credentials file, in place of a password"`
	CA         string `envconfig:"BALLAST_NATS_CA" desc:"a PEM file of the authorities that sign NATS servers' certificates; with it, a client requires TLS"`
	ClientCert string `envconfig:"BALLAST_NATS_CLIENT_CERT" desc:"a PEM file of certificates to show the NATS server"`
	ClientKey  string `envconfig:"BALLAST_NATS_CLIENT_KEY" desc:"the PEM file of that certificate's key"`
}

// Options returns the credentials and the TLS of a connection in the given role.
func (c Config) Options(role Role) ([]nats.Option, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	var options []nats.Option
	switch {
	case c.Password != "":
		options = append(options, nats.UserInfo(cmp.Or(c.User, string(role)), c.Password))
	case c.Token != "":
		options = append(options, nats.Token(c.Token))
	case c.Creds != "":
		options = append(options, nats.UserCredentials(c.Creds))
	}
	if c.CA != "" {
		options = append(options, namedOption("BALLAST_NATS_CA", nats.RootCAs(c.CA)))
	}
	if c.ClientCert != "" {
		options = append(options, namedOption("BALLAST_NATS_CLIENT_CERT and BALLAST_NATS_CLIENT_KEY", nats.ClientCert(c.ClientCert, c.ClientKey)))
	}
	return options, nil
}

func (c Config) check() error {
	credentials := slices.DeleteFunc([]string{c.Password, c.Token, c.Creds}, func(credential string) bool { return credential == "" })
	switch {
	case len(credentials) > 1:
		return errors.New("set only one of BALLAST_NATS_PASSWORD, BALLAST_NATS_TOKEN and BALLAST_NATS_CREDS")
	case c.User != "" && c.Password == "":
		return errors.New("BALLAST_NATS_USER needs BALLAST_NATS_PASSWORD")
	case (c.ClientCert == "") != (c.ClientKey == ""):
		return errors.New("set both BALLAST_NATS_CLIENT_CERT and BALLAST_NATS_CLIENT_KEY, or neither")
	}
	// The client would read it only once a server answers.
	if _, err := os.ReadFile(c.Creds); c.Creds != "" && err != nil {
		return fmt.Errorf("BALLAST_NATS_CREDS: %w", err)
	}
	return nil
}

func namedOption(setting string, option nats.Option) nats.Option {
	return func(options *nats.Options) error {
		if err := option(options); err != nil {
			return fmt.Errorf("%s: %w", setting, err)
		}
		return nil
	}
}
