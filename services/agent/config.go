package agent

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

const (
	defaultGroup   = "default"
	defaultTLSAddr = "127.0.0.1:8443"
)

// Config holds an agent's settings. A field left at zero takes its default.
type Config struct {
	DataDir       string   `envconfig:"BALLAST_DATA_DIR" default:"ballast-data" desc:"the folder for all that the process keeps on disk"`
	Group         string   `envconfig:"BALLAST_GROUP" default:"default" desc:"the group of load balancers that the agent belongs to"`
	ID            string   `envconfig:"BALLAST_AGENT_ID" desc:"the agent's name in messages; the host's name by default"`
	URL           string   `envconfig:"BALLAST_ADVERTISE_URL" desc:"how others reach the process's HTTP port, for lists of agents and ingests; made from BALLAST_HTTP_ADDR by default"`
	Domains       []string `envconfig:"BALLAST_DOMAINS" desc:"the domains and wildcards that the group serves, comma-separated; with none and no default domain, it serves any"`
	DefaultDomain string   `envconfig:"BALLAST_DEFAULT_DOMAIN" desc:"the domain that stands for any host"`

	Driver        string          `envconfig:"BALLAST_DRIVER" default:"builtin" desc:"the load balancer: builtin, nginx, haproxy or command"`
	ProxyAddr     string          `envconfig:"BALLAST_PROXY_ADDR" default:"127.0.0.1:8000" desc:"where the load balancer takes traffic"`
	ProxyBinary   string          `envconfig:"BALLAST_PROXY_BINARY" desc:"the nginx or haproxy program to run; the installed one by default"`
	ProxyPIDFile  string          `envconfig:"BALLAST_PROXY_PID_FILE" desc:"attaches to the nginx whose process id is in this file, in place of running one"`
	ProxySocket   string          `envconfig:"BALLAST_PROXY_SOCKET" desc:"attaches to the HAProxy behind this master socket, in place of running one"`
	ProxyWeights  bool            `envconfig:"BALLAST_PROXY_WEIGHTS" default:"false" desc:"true makes nginx or HAProxy report outcomes and follow weights, even where that costs reloads; a false that is set turns both off; left unset, the driver does what needs no reload"`
	Policy        balancer.Policy `envconfig:"BALLAST_POLICY" default:"adaptive" desc:"how nodes are judged: adaptive, round-robin, essay or essay2019"`
	BaragonConfig string          `envconfig:"BALLAST_BARAGON_CONFIG" desc:"a Baragon agent's YAML file, for its group, domains, templates and commands"`
	Rack          string          `envconfig:"BALLAST_RACK" desc:"the agent's rack, for templates that prefer it"`
	NoSnippets    bool            `envconfig:"BALLAST_NO_SNIPPETS" default:"false" desc:"refuses services whose options hold raw proxy configuration or make paths regular expressions"`

	// NoProxyWeights turns off what nginx and HAProxy do with outcomes and weights when ProxyWeights is left false.
	// It stands for BALLAST_PROXY_WEIGHTS=false.
	NoProxyWeights bool     `ignored:"true"`
	TrustedProxies []string `envconfig:"BALLAST_TRUSTED_PROXIES" desc:"the addresses and ranges, comma-separated, of proxies in front whose X-Forwarded-* headers are believed"`

	ProxyTLSAddr string `envconfig:"BALLAST_PROXY_TLS_ADDR" desc:"where the load balancer takes HTTPS traffic; 127.0.0.1:8443 by default, once there is a BALLAST_PROXY_CERT_DIR"`
	ProxyCertDir string `envconfig:"BALLAST_PROXY_CERT_DIR" desc:"a folder of NAME.crt and NAME.key pairs, which turns HTTPS traffic on"`
	AccessLog    string `envconfig:"BALLAST_ACCESS_LOG" desc:"a file that gets a line of JSON for each call, or - for standard output; off by default"`

	NATSDomain    string        `envconfig:"BALLAST_NATS_DOMAIN" desc:"the JetStream domain that holds the store, for a process behind a leaf node"`
	AdoptStore    string        `envconfig:"BALLAST_ADOPT_STORE" desc:"the id of a replaced or restored store that the agent may follow, dropping what is not in it"`
	Heartbeat     time.Duration `envconfig:"BALLAST_HEARTBEAT" default:"3s" desc:"how often the agent says that it is alive; keep it well under BALLAST_AGENT_TIMEOUT"`
	DrainTimeout  time.Duration `envconfig:"BALLAST_DRAIN_TIMEOUT" default:"30s" desc:"how long open calls may go on, to a removed upstream or through a stopping agent"`
	ShutdownDelay time.Duration `envconfig:"BALLAST_SHUTDOWN_DELAY" desc:"how long a stopping agent is unready and still serves, so that a load balancer in front can notice; 0 by default"`
}

// complete fills in the defaults and the settings of a Baragon file, and returns that file if there is one.
func (c *Config) complete() (file *baragon.Config, err error) {
	if err := settings.Complete(c); err != nil {
		return nil, err
	}
	if c.ID == "" {
		if c.ID, err = os.Hostname(); err != nil {
			return nil, fmt.Errorf("set BALLAST_AGENT_ID, since the host's name is unknown: %w", err)
		}
	}
	if c.BaragonConfig != "" {
		if file, err = baragon.Load(c.BaragonConfig); err != nil {
			return nil, err
		}
		if err := c.mergeFile(file); err != nil {
			return nil, err
		}
	}
	if c.ProxyCertDir != "" {
		c.ProxyTLSAddr = cmp.Or(c.ProxyTLSAddr, defaultTLSAddr)
	}
	c.DefaultDomain = strings.ToLower(c.DefaultDomain)
	c.Domains = slices.Clone(c.Domains)
	for i, domain := range c.Domains {
		c.Domains[i] = strings.ToLower(strings.TrimSpace(domain))
	}
	return file, c.check()
}

func (c *Config) mergeFile(file *baragon.Config) error {
	if c.Group != defaultGroup && file.Group != "" && c.Group != file.Group {
		return fmt.Errorf("BALLAST_GROUP is %q, but %s says %q", c.Group, c.BaragonConfig, file.Group)
	}
	c.Group, c.DefaultDomain = cmp.Or(file.Group, c.Group), cmp.Or(c.DefaultDomain, file.DefaultDomain)
	if len(c.Domains) == 0 {
		c.Domains = file.Domains
	}
	return nil
}

func (c *Config) check() error {
	var errs []error
	for setting, name := range map[string]string{"BALLAST_GROUP": c.Group, "BALLAST_AGENT_ID": c.ID} {
		if err := limit.CheckGroupName(name); err != nil {
			errs = append(errs, fmt.Errorf("%s %w", setting, err))
		}
	}
	for _, domain := range c.Domains {
		if domain != "" && hostport.CheckDomain(domain) != nil {
			errs = append(errs, fmt.Errorf("the domain %q is not a host name, or a wildcard such as *.example.com", domain))
		}
	}
	if c.DefaultDomain != "" && !hostport.IsName(c.DefaultDomain) {
		errs = append(errs, fmt.Errorf("the default domain %q is not a host name", c.DefaultDomain))
	}
	if c.ProxyWeights && c.NoProxyWeights {
		errs = append(errs, errors.New("set only one of ProxyWeights and NoProxyWeights"))
	}
	return errors.Join(append(errs, c.checkTraffic())...)
}

// checkTraffic checks the settings for HTTPS and the access log, which need a proxy that the agent itself configures.
func (c *Config) checkTraffic() error {
	ownProxy := c.Driver != "command" && c.ProxyPIDFile == "" && c.ProxySocket == ""
	const notOwn = "%s needs a proxy that the agent runs. With the command driver, or an attached proxy, set that up in the proxy's own configuration"
	switch {
	case c.ProxyTLSAddr != "" && !ownProxy:
		return fmt.Errorf(notOwn, "HTTPS (BALLAST_PROXY_CERT_DIR, BALLAST_PROXY_TLS_ADDR)")
	case c.AccessLog != "" && !ownProxy:
		return fmt.Errorf(notOwn, "BALLAST_ACCESS_LOG")
	case c.ProxyTLSAddr != "" && c.ProxyCertDir == "":
		return errors.New("BALLAST_PROXY_TLS_ADDR needs BALLAST_PROXY_CERT_DIR, a folder of NAME.crt and NAME.key pairs")
	case c.ProxyTLSAddr == c.ProxyAddr:
		return fmt.Errorf("BALLAST_PROXY_ADDR and BALLAST_PROXY_TLS_ADDR are both %s: HTTP and HTTPS each need a port", c.ProxyAddr)
	}
	return nil
}

// trustedRanges reads TrustedProxies. A single address becomes a range of one.
func (c *Config) trustedRanges() (ranges []netip.Prefix, err error) {
	for _, entry := range c.TrustedProxies {
		if entry = strings.TrimSpace(entry); entry == "" {
			continue
		}
		trusted, err := netip.ParsePrefix(entry)
		if addr, addrErr := netip.ParseAddr(entry); addrErr == nil && addr.Zone() == "" {
			trusted, err = addr.Prefix(addr.BitLen())
		}
		switch {
		case err != nil:
			return nil, fmt.Errorf("BALLAST_TRUSTED_PROXIES has %q: each entry must be an IP address or a range, such as 10.0.0.7 or 10.0.0.0/8", entry)
		case trusted.Addr().Is4In6():
			return nil, fmt.Errorf("BALLAST_TRUSTED_PROXIES has %q: write it as IPv4, with %s", entry, trusted.Addr().Unmap())
		case trusted != trusted.Masked():
			return nil, fmt.Errorf("BALLAST_TRUSTED_PROXIES has %q: write %s for the one address, or %s for the range", entry, trusted.Addr(), trusted.Masked())
		}
		ranges = append(ranges, trusted)
	}
	return ranges, nil
}

// templateSettings merges the agent's settings with those of the file, which may be nil.
func (c *Config) templateSettings(file *baragon.Config) (s template.Settings) {
	if file != nil {
		s = file.Settings
	}
	s.NoSnippets, s.Rack, s.AgentID, s.DefaultDomain = c.NoSnippets, c.Rack, c.ID, c.DefaultDomain
	return s
}
