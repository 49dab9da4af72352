package healthstats

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// checkInterval is how long a lost bucket can go unnoticed while no service is in use.
const checkInterval = 5 * time.Second

// term is one period as the leader. It starts from what is stored and leaves nothing behind.
type term struct {
	store    *store.Store
	pools    *pools
	expiries *expiries
	log      *slog.Logger
	metrics  *statsMetrics
	// lastReport is the sequence of the last report that was read.
	lastReport uint64
	// committed wakes the publisher, so that a change of nodes waits for no tick.
	committed chan struct{}
	// warnings keeps a broken client from flooding the log.
	warnings rate.Sometimes
}

func newTerm(s *store.Store, policy health.Policy, log *slog.Logger, m *statsMetrics) *term {
	return &term{
		store: s, pools: newPools(policy), log: log, metrics: m,
		committed: make(chan struct{}, 1),
		warnings:  rate.Sometimes{Interval: 10 * time.Second},
	}
}

func (t *term) run(ctx context.Context, ready func()) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)

	// The writer comes first, so that it can replace no weights newer than the nodes read here.
	writer, err := t.store.Weights.OpenWriter(ctx)
	if err != nil {
		return err
	}
	t.expiries = newExpiries(writer.Tokens())
	services, err := t.store.State.WatchAddresses(ctx)
	if err != nil {
		return err
	}
	if err := services.CatchUp(ctx, t.setNodes); err != nil {
		return err
	}
	outcomes, err := t.store.Bus.WatchOutcomes(ctx)
	if err != nil {
		return err
	}
	t.log.Info("leading")
	ready()

	group.Go(func() error { return services.Run(ctx, t.commit) })
	group.Go(func() error { return outcomes.Run(ctx, t.report) })
	group.Go(func() error { return t.publish(ctx, writer) })
	return group.Wait()
}

func (t *term) setNodes(entry store.AddressEntry) {
	if entry.ExpiredBelow > 0 {
		t.expiries.expire(entry.ExpiredBelow, t.pools.dropDue)
		return
	}
	if entry.Generation == 0 && entry.State == nil {
		// The id has never been a service's.
		return
	}
	t.expiries.observe(entry)
	// Clients probe every node that is published, whatever its weight, so the others are left out.
	nodes := lists.Map(lbr.InService(entry.Served()), func(upstream lbr.Upstream) health.Node {
		return health.Node{Address: upstream.Address, Weight: upstream.Weight.Int()}
	})
	t.pools.setRollout(time.Now(), entry.ID, entry.Rollout)
	t.pools.setNodes(entry.ID, nodes)
}

func (t *term) commit(entry store.AddressEntry) {
	t.setNodes(entry)
	select {
	case t.committed <- struct{}{}:
	default:
	}
}

func (t *term) report(entry bus.OutcomeEntry) {
	if t.lastReport > 0 && entry.Sequence > t.lastReport+1 {
		t.metrics.dropped[expired].Add(float64(entry.Sequence - t.lastReport - 1))
	}
	t.lastReport = entry.Sequence
	r, err := readReport(entry)
	if err == nil {
		err = t.pools.add(time.Now(), entry.Service, r)
	}
	t.metrics.countReport(err)
	// The last calls to a removed node are reported after its removal, which is no fault.
	if err != nil && !errors.Is(err, aggregate.ErrUnknownNode) {
		t.warnings.Do(func() {
			const longestText = 200
			t.log.Warn("passing over a report", "service", clip(t.pools.idOf(entry.Service), longestText),
				"client", clip(r.from.Client, longestText), "cause", clip(err.Error(), longestText))
		})
	}
}

func clip(text string, length int) string { return text[:min(len(text), length)] }

// publish lets a period pass before it writes every service's weights. By then
// the last moments' outcomes are pooled, so a takeover gives no sick node its share back.
func (t *term) publish(ctx context.Context, writer *store.WeightsWriter) error {
	period, check := time.NewTicker(health.Period), time.NewTicker(checkInterval)
	defer period.Stop()
	defer check.Stop()
	var committed <-chan struct{}
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-check.C:
			if err := writer.Check(ctx); err != nil {
				return err
			}
		case <-period.C:
			t.pools.tick(time.Now())
			t.metrics.show(t.pools.totals())
			committed = t.committed
			for _, comparison := range t.pools.takeComparisons(time.Now()) {
				if err := t.store.Bus.SendComparison(comparison); err != nil {
					return err
				}
			}
		case <-committed:
		}
		// Erasing comes first, in case the service has just been made again.
		expired := t.expiries.take()
		if err := writer.Erase(ctx, expired); err != nil {
			return err
		}
		if err := t.publishDue(ctx, writer); err != nil {
			return err
		}
	}
}

func (t *term) publishDue(ctx context.Context, writer *store.WeightsWriter) error {
	for {
		due := t.pools.takeDue(time.Now())
		if err := writer.Publish(ctx, due); err != nil {
			return err
		}
		t.metrics.published.Add(float64(len(due)))
		if len(due) < mostTaken {
			return nil
		}
	}
}
