package haproxy

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
)

const (
	upkeepInterval  = 200 * time.Millisecond
	pulseInterval   = time.Second
	maxRestartPause = 10 * time.Second
)

// keepUp brings back an HAProxy that has died, and tidies up after changes, until ctx ends.
func (d *Driver) keepUp(ctx context.Context) {
	repairInterval := cmp.Or(d.cfg.RepairInterval, fileset.RepairInterval)
	pause, tidied, felt := upkeepInterval, time.Now(), time.Now()
	for rest(ctx, pause, nil); ctx.Err() == nil; rest(ctx, pause, nil) {
		err := d.revive(ctx)
		if time.Since(felt) > pulseInterval {
			d.feelPulse(ctx)
			felt = time.Now()
		}
		if err != nil && ctx.Err() == nil {
			pause = min(2*pause, maxRestartPause)
			d.log.ErrorContext(ctx, "cannot bring haproxy back", "cause", err, "retry_in", pause)
			continue
		}
		if pause = upkeepInterval; time.Since(tidied) < repairInterval {
			continue
		}
		if err := d.tidy(ctx); err != nil && ctx.Err() == nil {
			d.log.ErrorContext(ctx, "cannot keep haproxy's files in order", "cause", err)
		}
		if err := d.workers.deleteRetired(ctx); err != nil {
			d.log.DebugContext(ctx, "could not delete removed servers", "cause", err)
		}
		tidied = time.Now()
	}
}

// CheckAlive implements [driver.Checker].
func (d *Driver) CheckAlive() error { return d.pulse.Absence() }

func (d *Driver) feelPulse(ctx context.Context) {
	_, err := d.workers.master.processes(ctx)
	if err != nil && d.pulse.Absence() == nil {
		// The master does not answer during a reload, be it ours or someone else's.
		d.mu.Lock()
		_, err = d.workers.master.reach(ctx, masterPatience, neverGone)
		d.mu.Unlock()
	}
	if ctx.Err() == nil {
		d.pulse.Note(d.log, err)
	}
}

func (d *Driver) revive(ctx context.Context) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.diverged && !d.proxy.needsReload() {
		return nil
	}
	d.log.WarnContext(ctx, "haproxy has died or is out of step, loading its files again")
	err := d.reload(ctx, nil, driver.Change{ForceReload: true, SkipCheck: true})
	d.commit(ctx, nil)
	return err
}

func (d *Driver) tidy(ctx context.Context) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := errors.Join(d.proxy.RotateLog(), d.files.Repair(ctx))
	// A repair reloads, which makes live the changes that were waiting.
	d.commit(ctx, nil)
	return err
}
