// Package dashboard holds the files of the web dashboard, and computes the data of its pages.
package dashboard

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/leader"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Dashboard computes the dashboard's views from one session's store. It is safe for concurrent use.
type Dashboard struct {
	// ctx ends with the session.
	ctx    context.Context
	store  *store.Store
	trends *Trends

	catalog    *cache[*catalog, store.ServiceEntry]
	requestLog *cache[*requestLog, store.Activity]
	agentSet   *cache[agentSet, events.Presence]
	// replaying allows one service's history to be read at a time.
	replaying sync.Mutex
}

// New returns a board that lasts until ctx ends. It reads nothing until it is asked.
func New(ctx context.Context, s *store.Store, trends *Trends) *Dashboard {
	return &Dashboard{
		ctx: ctx, store: s, trends: trends,
		catalog: newCache(ctx, newCatalog, s.State.WatchServices),
		requestLog: newCache(ctx, newRequestLog, func(ctx context.Context) (*jskv.Watcher[store.Activity], error) {
			// A request writes itself, its result and at most a checkpoint.
			return s.History.WatchActivity(ctx, 3*recentRequests)
		}),
		agentSet: newCache(ctx, func() agentSet { return agentSet{} }, func(ctx context.Context) (*jskv.Watcher[events.Presence], error) {
			// A watcher is not told of an agent that expires, so it is replaced now and then.
			ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
			context.AfterFunc(ctx, cancel)
			return s.Agents.Watch(ctx)
		}),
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

// Overview counts a worker as gone once its lease is older than maxLeaseAge.
func (b *Dashboard) Overview(ctx context.Context, maxLeaseAge time.Duration) (Overview, error) {
	// This read also detects a store that has stopped answering, which the caches would hide.
	lease, renewed, err := leader.Current(ctx, b.store, leader.WorkerRole)
	view := Overview{HasWorker: lease.Holder != "" && time.Since(renewed) < maxLeaseAge}
	if err == nil {
		err = b.catalog.read(ctx, func(c *catalog) { view.Services = len(c.byID) })
	}
	if err == nil {
		err = b.requestLog.read(ctx, func(l *requestLog) { view.Unfinished = len(l.unfinished) })
	}
	if err == nil {
		err = b.agentSet.read(ctx, func(f agentSet) { view.LiveAgents, view.LostAgents = f.count(events.Live), f.count(events.Lost) })
	}
	view.Now = time.Now().UnixMilli()
	return view, err
}

// pageSize is how many rows a list shows at once.
const pageSize = 25

// Query picks a page of a list.
type Query struct {
	// Search holds words that must all occur in a row, in any case.
	Search string
	// Only names one of the list's filters. Any other text filters nothing.
	Only string
	// Service is the id of the service that the list is about, if any.
	Service string
	// Page counts from 1. One past the end gives the last.
	Page int
}

// matcher returns a test for text made by searchable.
func (q Query) matcher() func(text string) bool {
	words := strings.Fields(strings.ToLower(q.Search))
	return func(text string) bool {
		return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(text, word) })
	}
}

func searchable(parts []string) string { return strings.ToLower(strings.Join(parts, " ")) }

// Paging says which part of a list is shown.
type Paging struct {
	Page  int `json:"page"`
	Size  int `json:"size"`
	Total int `json:"total"`
}

func pageOf[Row any](rows []Row, page, size int) ([]Row, Paging) {
	page = max(min(page, (len(rows)+size-1)/size), 1)
	return rows[(page-1)*size : min(page*size, len(rows))], Paging{page, size, len(rows)}
}

// first returns a few of the items, and never nil.
func first[Item any](items []Item, most int) []Item {
	return append([]Item{}, items[:min(len(items), most)]...)
}
