package haproxy

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
)

// Release implements [driver.Driver]. The log's sockets stay open through the handover, so no record is lost.
func (d *Driver) Release() {
	d.Base.Release()
	if d.logs != nil {
		d.logs.close()
	}
}

// isCurrent reports whether the folder holds just what is wanted, as it does if no certificate has changed since the last agent.
func (k *keyFolder) isCurrent() bool {
	var wanted map[string][]byte
	if k.wanted != nil {
		wanted = k.wanted.files()
	}
	for name, content := range wanted {
		if old, err := os.ReadFile(filepath.Join(k.dir, name)); err != nil || !bytes.Equal(old, content) {
			return false
		}
	}
	present, _ := os.ReadDir(k.dir) // Without HTTPS there is no folder.
	return len(present) == len(wanted)
}

// Settle implements [filedriver.Hooks]. The next agent starts with no steering, and knows of no server that is yet to be deleted.
func (d *Driver) Settle(ctx context.Context) bool {
	for id := range d.Services {
		if d.steer(ctx, id, steering{}, false) != nil {
			return false
		}
	}
	// The shipped templates name a server by its address, so one that is left does no harm.
	return d.workers.deleteRemoved(ctx) == nil && (d.isShipped() || !d.workers.anyRemoved())
}

func (ws *workers) anyRemoved() bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, w := range ws.byPID {
		if len(w.removed) > 0 {
			return true
		}
	}
	return false
}

func (c *confirmer) Keep() {
	c.expected = nil
	c.instance.Keep()
}
