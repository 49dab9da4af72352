package natsserver

import (
	"fmt"
	"net/url"

	"github.com/nats-io/nats-server/v2/server"
)

// Unadvertised is given in place of an address, to stop a server from advertising one.
const Unadvertised = "none"

// undialable is advertised in place of no address, because the server always advertises one to its peers.
const undialable = "127.0.0.1:65536"

const peerUser = "peer"

// Cluster joins a server to its peers.
type Cluster struct {
	// Addr is the host:port where the server listens for its peers. Without it there is no cluster.
	Addr string
	// Routes is the host:port of each peer, and may include the server's own.
	Routes []string
	// Advertise is where peers are told to find the server, if not at Addr.
	Advertise string
	// Password, if set, is the same on every peer.
	Password string
}

func (c Cluster) apply(options *server.Options) (err error) {
	if c.Addr == "" {
		return nil
	}
	options.Cluster.Name = "ballast"
	if options.Cluster.Host, options.Cluster.Port, err = splitAddr(c.Addr); err != nil {
		return err
	}
	options.Cluster.Advertise = c.Advertise
	if c.Advertise == Unadvertised {
		options.Cluster.Advertise = undialable
	}
	options.Cluster.AuthTimeout, options.Cluster.TLSTimeout = handshakeSeconds, handshakeSeconds
	var login *url.Userinfo
	if c.Password != "" {
		options.Cluster.Username, options.Cluster.Password = peerUser, c.Password
		login = url.UserPassword(peerUser, c.Password)
	}
	for _, route := range c.Routes {
		if _, _, err := splitAddr(route); err != nil {
			return fmt.Errorf("a route: %w", err)
		}
		options.Routes = append(options.Routes, &url.URL{Scheme: "nats-route", User: login, Host: route})
	}
	return nil
}
