// Package jsdomain addresses the JetStream of another domain, such as a hub's from behind a leaf node.
package jsdomain

import (
	"fmt"
	"regexp"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// A domain is one token of a subject, and an overlong subject closes a connection permanently.
var valid = regexp.MustCompile(`^[^.*>\s]{0,255}$`)

// Check returns an error unless the domain is empty or could be a server's.
func Check(domain string) error {
	if !valid.MatchString(domain) {
		return fmt.Errorf("%.300q is not a JetStream domain, which has up to 255 characters and no dot, space, * or >", domain)
	}
	return nil
}

// APIPrefix returns how the subjects of the domain's API begin, from the server that conn is now on.
// A server of that domain is asked plainly, since it knows the longer subjects only in some accounts.
func APIPrefix(conn *nats.Conn, domain string) string {
	if domain == "" || domain == conn.ConnectedDomain() {
		return jetstream.DefaultAPIPrefix
	}
	return "$JS." + domain + ".API."
}
