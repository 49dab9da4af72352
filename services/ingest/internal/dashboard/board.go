// Package dashboard holds the files of the web dashboard, and works out what its pages show.
package dashboard

import (
	"context"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/leader"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Board answers the dashboard's questions from one session's store. It is safe for concurrent use.
type Board struct {
	// ctx ends with the session.
	ctx    context.Context
	store  *store.Store
	trends *Trends

	catalog *mirror[*catalog, store.ServiceEntry]
	journal *mirror[*journal, store.Activity]
	fleet   *mirror[fleet, events.Presence]
	// replaying lets one service's past be read at a time.
	replaying sync.Mutex
}

// NewBoard returns a board that lasts until ctx ends. It reads nothing until it is asked.
func NewBoard(ctx context.Context, s *store.Store, trends *Trends) *Board {
	return &Board{
		ctx: ctx, store: s, trends: trends,
		catalog: newMirror(ctx, newCatalog, s.State.WatchServices),
		journal: newMirror(ctx, newJournal, func(ctx context.Context) (*jskv.Watcher[store.Activity], error) {
			// A request writes itself, its result and at most a checkpoint.
			return s.History.WatchActivity(ctx, 3*recentRequests)
		}),
		fleet: newMirror(ctx, func() fleet { return fleet{} }, s.Agents.Watch),
	}
}

// Overview is what every page shows. Times, here and in the other views, are in Unix milliseconds.
type Overview struct {
	Now        int64 `json:"now"`
	Services   int   `json:"services"`
	Unfinished int   `json:"unfinished"`
	LiveAgents int   `json:"liveAgents"`
	LostAgents int   `json:"lostAgents"`
	HasWorker  bool  `json:"hasWorker"`
}

// Overview takes a worker for gone once its lease is older than silence.
func (b *Board) Overview(ctx context.Context, silence time.Duration) (Overview, error) {
	// This also finds out a store that has stopped answering, which the mirrors would hide.
	holder, renewed, err := leader.Current(ctx, b.store, leader.WorkerRole)
	view := Overview{HasWorker: holder != "" && time.Since(renewed) < silence}
	if err == nil {
		err = b.catalog.read(ctx, func(c *catalog) { view.Services = len(c.byID) })
	}
	if err == nil {
		err = b.journal.read(ctx, func(j *journal) { view.Unfinished = len(j.unfinished) })
	}
	if err == nil {
		err = b.fleet.read(ctx, func(f fleet) { view.LiveAgents, view.LostAgents = f.count(events.Live), f.count(events.Lost) })
	}
	view.Now = time.Now().UnixMilli()
	return view, err
}
