package nginx

import (
	"context"
	"errors"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

const (
	upkeepInterval  = 200 * time.Millisecond
	maxRestartPause = 10 * time.Second
)

// upkeep holds when the work between changes is next due.
type upkeep struct {
	nextRepair, nextRestart time.Time
	restartPause            time.Duration
}

// keepUp restarts an nginx that has died, repairs its files and changes its weights.
func (d *Driver) keepUp(ctx context.Context) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch now := time.Now(); {
	case d.server.needsStart():
		if now.After(d.upkeep.nextRestart) {
			d.restart(ctx)
		}
	case now.After(d.upkeep.nextRepair):
		if err := errors.Join(d.repair(ctx), d.server.RotateLog()); err != nil && ctx.Err() == nil {
			d.log.Error("cannot keep nginx's files in order", "cause", err)
		}
		d.upkeep.nextRepair = time.Now().Add(d.repairInterval)
	}
	if !d.server.needsStart() {
		d.reweigh(ctx)
	}
	d.settleDrains()
	d.pulse.Note(d.log, d.server.absence())
}

// CheckAlive implements [driver.Checker].
func (d *Driver) CheckAlive() error { return d.pulse.Absence() }

func (d *Driver) repair(ctx context.Context) error {
	err := d.files.Repair(ctx)
	if changed := map[string]*site{}; err != nil && d.standIn(changed, err) {
		return d.load(ctx, changed, driver.Change{})
	}
	return err
}

func (d *Driver) restart(ctx context.Context) {
	d.log.Warn("nginx has died, starting it again")
	err := d.load(ctx, map[string]*site{}, driver.Change{ForceReload: true, SkipCheck: true})
	if err == nil {
		d.upkeep.restartPause = 0
		return
	}
	d.upkeep.restartPause = min(2*d.upkeep.restartPause+upkeepInterval, maxRestartPause)
	d.upkeep.nextRestart = time.Now().Add(d.upkeep.restartPause)
	d.log.Error("cannot start nginx", "cause", err, "retry_in", d.upkeep.restartPause)
}
