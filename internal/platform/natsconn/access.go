package natsconn

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"
)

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
