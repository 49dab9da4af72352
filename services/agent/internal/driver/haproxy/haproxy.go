// Package haproxy drives HAProxy: one that the agent runs, or one that the system runs.
//
// The files always hold the whole state. A change to only servers or weights is
// also made through the runtime API. Any other change is a reload.
package haproxy

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
)

const probeInterval = time.Second

// instance is a managed or an attached HAProxy.
type instance interface {
	filedriver.Instance
	// sharedFiles returns the files that route calls to the services' backends.
	sharedFiles(all renderedServices) fileset.Files
}

// Driver implements [driver.Driver], [driver.Adaptive] and [certs.Server].
type Driver struct {
	*filedriver.Base[*renderedService]
	workers *workers
	drains  *drains
	// logs is nil if calls are not logged.
	logs        *logReceiver
	unreachable unreachableHosts
	// newWeights wakes the loop that applies them.
	newWeights chan struct{}
	// probed is when Tick last probed the master.
	probed time.Time

	// starting is held throughout Start, which does not hold Mu. It guards started.
	starting sync.Mutex
	started  bool

	// Mu guards the rest.
	haproxy confirmer
	keys    keyFolder
	// shards holds the same services as Services, by their file in the driver's own folder.
	shards shards
	// maxOldWorkers is the number of old workers at which a change that needs a reload is refused.
	maxOldWorkers int
}

// New checks the settings. It starts nothing.
func New(cfg filedriver.Config, log *slog.Logger) (d *Driver, err error) {
	d = &Driver{newWeights: make(chan struct{}, 1), probed: time.Now(), shards: shards{}, maxOldWorkers: maxOldWorkers}
	if d.Base, err = filedriver.New("haproxy", cfg, d, log); err != nil {
		return nil, err
	}
	socket, err := filepath.Abs(cmp.Or(cfg.AttachTo, filepath.Join(cfg.Dir, socketFile)))
	if err != nil {
		return nil, err
	}
	d.workers = newWorkers(master{socket})
	d.drains = newDrains(d.workers.undrained, log)
	d.Instance, d.haproxy.workers = &d.haproxy, d.workers
	if cfg.AttachTo != "" {
		d.haproxy.instance, err = newAttached(cfg, d.workers.master, log)
	} else {
		d.haproxy.instance, err = d.newManaged()
	}
	if err != nil {
		return nil, err
	}
	return d, nil
}

func (d *Driver) newManaged() (m *managed, err error) {
	reports := d.Capabilities().ReportsOutcomes
	if reports || d.isShipped() || d.AccessLog != nil {
		d.logs = &logReceiver{outcomes: newOutcomeLog(d.workers.master, d.Tracker, &d.unreachable), onlyFailures: !reports}
	}
	if d.AccessLog != nil {
		d.logs.access = newAccessLog(d.AccessLog)
	}
	d.keys.dir = filepath.Join(d.Dir, keysDir)
	if d.TLSAddr != "" {
		if d.keys.wanted, err = newCertificates(certs.Set{}); err != nil {
			return nil, err
		}
	}
	return newManaged(d.Config, d.workers.master, &d.keys, d.logs, d.Log)
}

// Start implements [driver.Driver].
func (d *Driver) Start(ctx context.Context, services []driver.Service) (map[string]error, error) {
	d.starting.Lock()
	defer d.starting.Unlock()
	d.MustReload = !d.keys.isCurrent()
	refused, err := d.Base.Start(ctx, services)
	if err != nil {
		return nil, err
	}
	d.started = true
	d.drains.refresh(ctx)
	d.Go(d.drains.run)
	d.Go(d.deleteRemovedServers)
	if d.Weights || d.isShipped() {
		d.Go(d.followWeights)
	}
	if d.logs != nil {
		d.logs.start()
		d.Go(d.logs.outcomes.countRetries)
		d.Go(d.logs.outcomes.countDrops)
	}
	return refused, nil
}

// Drained implements [driver.Driver].
func (d *Driver) Drained(ctx context.Context, address string) <-chan struct{} {
	return d.drains.watch(ctx, address)
}

// OpenCalls implements [driver.CallCounter].
func (d *Driver) OpenCalls(address string) (count int) {
	if byEndpoint := d.workers.openCalls.Load(); byEndpoint != nil {
		for endpoint := range d.drains.endpointsOf(address) {
			count += (*byEndpoint)[endpoint]
		}
	}
	return count
}

// Files implements [driver.Driver]. In the driver's own folder a service shares
// its file with others, and only its own lines are returned.
func (d *Driver) Files(serviceID string) map[string]string {
	d.Mu.Lock()
	defer d.Mu.Unlock()
	files := d.Set.Files(serviceID)
	if s := d.Services[serviceID]; s != nil && len(files) == 0 {
		files[d.Set.Path(shardOf(serviceID).file())] = s.text
	}
	return files
}

// Tick implements [filedriver.Hooks]. It probes the master.
func (d *Driver) Tick(ctx context.Context) {
	if time.Since(d.probed) < probeInterval {
		return
	}
	_, err := d.workers.master.processes(ctx)
	if err != nil && d.Liveness.Err() == nil {
		// The master does not answer during a reload. Mu waits for the agent's own, and the timeout allows for any other.
		d.Mu.Lock()
		_, err = d.workers.master.awaitProcesses(ctx, masterTimeout, keepWaiting)
		if errors.Is(err, errNoneServes) && d.AttachTo == "" {
			d.haproxy.diverged = true
		}
		d.Mu.Unlock()
	}
	if ctx.Err() == nil {
		d.Liveness.Set(d.Log, err)
	}
	d.probed = time.Now()
}

// deleteRemovedServers frees the servers that runtime changes have disabled, until ctx ends.
func (d *Driver) deleteRemovedServers(ctx context.Context) {
	for backoff.Sleep(ctx, max(d.RepairInterval, filedriver.TickInterval)) == nil {
		if err := d.workers.deleteRemoved(ctx); err != nil {
			d.Log.DebugContext(ctx, "could not delete removed servers", "cause", err)
		}
	}
}
