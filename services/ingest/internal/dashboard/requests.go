package dashboard

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/plainjson"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// RequestList is a page of requests. Counts says how many of those found pass each filter.
type RequestList struct {
	Now int64 `json:"now"`
	Paging
	Counts map[string]int `json:"counts"`
	Rows   []*requestRow  `json:"rows"`
}

// Requests lists requests, newest first. Its filters are "unfinished" and "failed".
func (b *Dashboard) Requests(ctx context.Context, query Query) (RequestList, error) {
	// After this long the recent requests are listed alone, and a later call has the rest.
	const historyWait = time.Second
	var rows []*requestRow
	var older *history
	var fresh bool
	err := b.requestLog.read(ctx, func(l *requestLog) {
		rows = l.rows(query.Service)
		if parse.CheckID(query.Service) == nil {
			older, fresh = l.historyOf(query.Service)
		}
	})
	if fresh {
		go b.load(query.Service, older)
	}
	if older != nil {
		select {
		case <-older.loaded:
			rows = append(rows, older.rows...)
		case <-time.After(historyWait):
		}
	}
	list := findRequests(rows, query)
	list.Now = time.Now().UnixMilli()
	return list, err
}

func (b *Dashboard) load(serviceID string, into *history) {
	defer close(into.loaded)
	b.replaying.Lock()
	defer b.replaying.Unlock()
	// A busy service's history may have been dropped again while this call waited.
	wanted := false
	if b.requestLog.read(b.ctx, func(l *requestLog) { wanted = l.histories[serviceID] == into }) != nil || !wanted {
		return
	}
	replay := newRequestLog()
	if b.store.History.ReplayActivity(b.ctx, serviceID, historyLength, replay.apply) != nil {
		// The next call tries again. If the log cannot be read, it has no history to drop.
		_ = b.requestLog.read(b.ctx, func(l *requestLog) { delete(l.histories, serviceID) })
	}
	into.rows = replay.finished
}

// findRequests takes rows in any order, and uses the later one if a request has two.
func findRequests(rows []*requestRow, query Query) RequestList {
	matches := query.matcher()
	rows = slices.DeleteFunc(rows, func(row *requestRow) bool { return !matches(row.text) })
	slices.SortFunc(rows, func(a, b *requestRow) int {
		return cmp.Or(cmp.Compare(b.sequence, a.sequence), cmp.Compare(b.Ended, a.Ended))
	})
	rows = slices.CompactFunc(rows, func(a, b *requestRow) bool { return a.sequence == b.sequence })

	matching, unfinished, failed := len(rows), 0, 0
	rows = slices.DeleteFunc(rows, func(row *requestRow) bool {
		isUnfinished, isFailed := !row.State.Final(), row.State == lbr.Failed || row.State == lbr.Invalid
		unfinished, failed = unfinished+oneIf(isUnfinished), failed+oneIf(isFailed)
		return query.Only == "unfinished" && !isUnfinished || query.Only == "failed" && !isFailed
	})
	rows, paging := pageOf(rows, query.Page, pageSize)
	counts := map[string]int{"all": matching, "unfinished": unfinished, "failed": failed}
	return RequestList{Paging: paging, Counts: counts, Rows: first(rows, pageSize)}
}

// RequestView is one request and its status.
type RequestView struct {
	Now     int64  `json:"now"`
	Service string `json:"service"`
	Sender  string `json:"sender"`
	Change  change `json:"change"`
	// Response lacks its request, which Text has as JSON.
	Response lbr.Response `json:"response"`
	Text     string       `json:"text"`
	// These three hold the first few addresses of each kind.
	Adds     []string `json:"adds"`
	Removes  []string `json:"removes"`
	Replaces []string `json:"replaces"`
	// StepTime is how many milliseconds each step of the request's rollout is watched. It is 0 once the request has ended.
	StepTime int64 `json:"stepTime"`
}

// Request shows a response to a request for a service.
func (b *Dashboard) Request(ctx context.Context, serviceID string, response lbr.Response) (view RequestView, err error) {
	view = viewOfRequest(serviceID, response)
	if response.Request != nil && len(response.Rollout) > 0 && !response.State.Final() {
		view.StepTime, err = b.stepTimeOf(ctx, response.Request)
	}
	return view, err
}

// stepTimeOf reads the options that an unfinished request goes by, which are the stored ones if it keeps the definition.
func (b *Dashboard) stepTimeOf(ctx context.Context, request *lbr.Request) (milliseconds int64, err error) {
	definition := request.Service
	if request.UpstreamUpdateOnly {
		stored, err := b.store.State.Service(ctx, definition.ID)
		if err != nil && !errors.Is(err, jskv.ErrNotFound) {
			return 0, err
		}
		if stored.State != nil {
			definition = stored.State.Service
		}
	}
	if options, err := definition.Options.Ballast(); err == nil && options.Rollout != nil {
		milliseconds = time.Duration(options.Rollout.StepTime).Milliseconds()
	}
	return milliseconds, nil
}

func viewOfRequest(serviceID string, response lbr.Response) RequestView {
	const maxAddresses, longestText = 20, 100_000
	request := response.Request
	response.Request = nil
	view := RequestView{Now: time.Now().UnixMilli(), Service: serviceID, Sender: response.Sender.String(), Change: changeOf(request), Response: response}
	if request != nil {
		view.Text = clip(string(plainjson.Encode(request, "  ")), longestText)
		view.Adds = first(plan.Addresses(request.AddUpstreams), maxAddresses)
		view.Removes = first(plan.Addresses(request.RemoveUpstreams), maxAddresses)
		view.Replaces = first(plan.Addresses(request.ReplaceUpstreams), maxAddresses)
	}
	return view
}

const (
	// recentRequests is how many finished requests are listed across all services.
	recentRequests = 500
	// historyLength is how many older ones are read for one service, and maxHistories for how many services they are kept.
	historyLength, maxHistories = 100, 32
	longestMessage              = 200
)

// requestLog holds a row for each unfinished request, and for the latest finished ones.
type requestLog struct {
	unfinished map[string]*requestRow // by id
	// finished is in the order of their results.
	finished []*requestRow
	// histories holds a service's older requests, by its id. Together with finished it must have
	// no gap, so it is dropped when finished loses one of that service's requests.
	histories map[string]*history
}

// history is read in the background, since a hundred requests can be very large.
type history struct {
	// loaded is closed once rows is set.
	loaded chan struct{}
	rows   []*requestRow
}

// requestRow never changes once it is in a log.
type requestRow struct {
	ID      string    `json:"id"`
	Service string    `json:"service"`
	Sender  string    `json:"sender"`
	State   lbr.State `json:"state"`
	Change  change    `json:"change"`
	// Message is the start of the message of a request that did not succeed.
	Message  string `json:"message"`
	Warnings int    `json:"warnings"`
	Accepted int64  `json:"accepted"`
	Ended    int64  `json:"ended"`

	sequence uint64
	text     string
}

// change sums up what a request asks for. It is zero for one that was not read.
type change struct {
	Action   lbr.Action `json:"action"`
	Adds     int        `json:"adds"`
	Removes  int        `json:"removes"`
	Replaces int        `json:"replaces"`
	// Drains and Undrains are hosts.
	Drains   string `json:"drains,omitempty"`
	Undrains string `json:"undrains,omitempty"`
}

func changeOf(request *lbr.Request) change {
	if request == nil {
		return change{}
	}
	return change{
		Action: cmp.Or(request.Action, lbr.Update), Drains: request.DrainHost, Undrains: request.UndrainHost,
		Adds: len(request.AddUpstreams), Removes: len(request.RemoveUpstreams), Replaces: len(request.ReplaceUpstreams),
	}
}

func newRequestLog() *requestLog {
	return &requestLog{unfinished: map[string]*requestRow{}, histories: map[string]*history{}}
}

func (l *requestLog) apply(activity store.Activity) {
	at := activity.Time.UnixMilli()
	switch request := activity.Request; {
	case request != nil:
		l.unfinished[request.ID] = &requestRow{
			ID: request.ID, Service: request.ServiceID, Sender: request.Sender.String(), State: lbr.Waiting, Change: changeOf(request.Body), Accepted: at,
			sequence: activity.Sequence, text: searchable([]string{request.ID, request.ServiceID, request.Sender.String()}),
		}
		if request.Settled != nil {
			l.finish(*request.Settled, at)
		}
	case activity.Result != nil:
		l.finish(activity.Result.Response, at)
	case activity.Cancel != nil && l.unfinished[activity.Cancel.RequestID] != nil:
		row := *l.unfinished[activity.Cancel.RequestID]
		row.State = lbr.Canceling
		l.unfinished[row.ID] = &row
	}
}

func (l *requestLog) finish(result lbr.Response, at int64) {
	open := l.unfinished[result.RequestID]
	if open == nil {
		// It was accepted before the log starts.
		return
	}
	delete(l.unfinished, open.ID)
	row := *open
	row.State, row.Warnings, row.Ended = result.State, len(result.Warnings), at
	if result.State != lbr.Success {
		row.Message = clip(result.Message, longestMessage)
	}
	l.finished = append(l.finished, &row)
	if len(l.finished) > recentRequests {
		delete(l.histories, l.finished[0].Service)
		l.finished = slices.Delete(l.finished, 0, 1)
	}
}

func clip(text string, most int) string {
	if letters := []rune(text); len(letters) > most {
		return string(letters[:most]) + "…"
	}
	return text
}

// rows returns the requests of a service or, for "", of all, in no order.
func (l *requestLog) rows(serviceID string) (rows []*requestRow) {
	keep := func(row *requestRow) {
		if serviceID == "" || row.Service == serviceID {
			rows = append(rows, row)
		}
	}
	for _, row := range l.unfinished {
		keep(row)
	}
	for _, row := range l.finished {
		keep(row)
	}
	return rows
}

// historyOf returns the place for a service's older requests, and whether the caller must load it.
func (l *requestLog) historyOf(serviceID string) (p *history, fresh bool) {
	if known := l.histories[serviceID]; known != nil {
		return known, false
	}
	if len(l.histories) >= maxHistories {
		clear(l.histories)
	}
	l.histories[serviceID] = &history{loaded: make(chan struct{})}
	return l.histories[serviceID], true
}
