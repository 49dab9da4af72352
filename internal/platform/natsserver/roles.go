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

// owner is the user that the broker's own process connects as.
const owner = "ballast"

// Passwords lets in each role that it names. An empty one lets in anyone, to do anything.
type Passwords map[natsconn.Role]string

// apply sets up the same accounts with passwords or without, since stored data belongs to an account.
func (p Passwords) apply(options *server.Options, ownerPassword string) error {
	// The real passwords go in afterwards, so that no character in them can be taken for syntax.
	var blanks strings.Builder
	for _, role := range natsconn.Roles() {
		fmt.Fprintf(&blanks, "%s: unset\n", role.PasswordSetting())
	}
	if err := options.ProcessConfigString(blanks.String() + accounts); err != nil {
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
