package natsserver

import (
	_ "embed"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/ballast-lb/ballast/internal/platform/natsconn"
)

//go:embed accounts.conf
var accounts string

// owner is the user that the server's own process connects as.
const owner = "ballast"

// Passwords holds the password of each role that may connect. If it is empty, anyone may connect with full permissions.
type Passwords map[natsconn.Role]string

// apply sets up the same accounts with passwords or without, since stored data belongs to an account.
func (p Passwords) apply(options *server.Options, ownerPassword string) error {
	// The real passwords are set after parsing, so that their characters are not read as syntax.
	var placeholders strings.Builder
	for _, role := range natsconn.Roles() {
		fmt.Fprintf(&placeholders, "%s: unset\n", role.PasswordSetting())
	}
	if err := options.ProcessConfigString(placeholders.String() + accounts); err != nil {
		return fmt.Errorf("read the accounts: %w", err)
	}

	self := &server.User{Username: owner, Password: ownerPassword}
	for _, user := range options.Users {
		role := natsconn.Role(user.Username)
		user.Password = p[role]
		if role == natsconn.Control {
			self.Account = user.Account
		}
	}
	options.Users = append(slices.DeleteFunc(options.Users, func(user *server.User) bool { return user.Password == "" }), self)
	if len(p) == 0 {
		options.NoAuthUser = owner
	}
	return nil
}
