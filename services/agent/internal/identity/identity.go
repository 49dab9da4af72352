// Package identity decides which agent a process is.
//
// An id in the data folder is not enough, because a copy of the folder has the same one. So an instance is kept only
// while the folder's lock proves that the earlier process has ended. In any other case the process is a new instance,
// and gives the worker evidence of which earlier ones cannot be routing.
package identity

import (
	"crypto/rand"
	"encoding/json"
	"os"
	"path/filepath"
	"time"

	"github.com/google/renameio/v2"
)

const (
	fileName = "identity.json"
	// maxReplaced covers a few reboots in a row during which the agent never reaches the store.
	maxReplaced = 8
)

// Identity is an agent's instance, and the place where that is valid.
type Identity struct {
	Instance string `json:"instance"`
	// Since is when the instance was made.
	Since time.Time `json:"since"`
	// Replaces lists the instances that used the folder at the same address, before a reboot or an upgrade.
	Replaces []string `json:"replaces,omitempty"`
	Place    Place    `json:"place"`
}

// Load returns the identity of a process at a place. folderID is what the first release used as the instance.
func Load(dir, folderID string, here Place) Identity {
	var saved Identity
	// Without a readable file the process is a new instance, which is always safe.
	if data, err := os.ReadFile(filepath.Join(dir, fileName)); err != nil || json.Unmarshal(data, &saved) != nil || saved.Instance == "" {
		saved = Identity{Instance: folderID, Place: Place{Proxy: here.Proxy, Address: here.Address}}
	}
	return saved.at(here, rand.Text(), time.Now().UTC())
}

// at returns the identity that follows a saved one. It takes the fresh instance unless the saved one is proved free.
func (i Identity) at(here Place, fresh string, now time.Time) Identity {
	next := Identity{Instance: fresh, Since: now, Place: here}
	switch was := i.Place; {
	case was.Proxy != here.Proxy:
		// The earlier proxy may still run, and this agent will not control it.
	case was.Boot == here.Boot && was.Lock == here.Lock:
		i.Place = here
		return i
	case was.Boot != here.Boot && was.Address == here.Address:
		next.Replaces = append([]string{i.Instance}, i.Replaces[:min(len(i.Replaces), maxReplaced-1)]...)
	}
	return next
}

// Save stores the identity in the data folder.
func (i Identity) Save(dir string) error {
	data, err := json.Marshal(i)
	if err != nil {
		return err
	}
	return renameio.WriteFile(filepath.Join(dir, fileName), append(data, '\n'), 0o600)
}
