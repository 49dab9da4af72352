package dashboard

import (
	"cmp"
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/store"
)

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
}

func changeOf(request *lbr.Request) change {
	if request == nil {
		return change{}
	}
	return change{cmp.Or(request.Action, lbr.Update), len(request.AddUpstreams), len(request.RemoveUpstreams), len(request.ReplaceUpstreams)}
}

func newRequestLog() *requestLog {
	return &requestLog{unfinished: map[string]*requestRow{}, histories: map[string]*history{}}
}

func (l *requestLog) apply(activity store.Activity) {
	at := activity.Time.UnixMilli()
	switch request := activity.Request; {
	case request != nil:
		l.unfinished[request.ID] = &requestRow{
			ID: request.ID, Service: request.ServiceID, State: lbr.Waiting, Change: changeOf(request.Body), Accepted: at,
			sequence: activity.Sequence, text: searchable([]string{request.ID, request.ServiceID}),
		}
		if request.Settled != nil {
			l.finish(*request.Settled, at)
		}
	case activity.Result != nil:
		l.finish(activity.Result.Response, at)
	case l.unfinished[activity.Cancel.RequestID] != nil:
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
	p = l.histories[serviceID]
	if p != nil {
		return p, false
	}
	if len(l.histories) >= maxHistories {
		clear(l.histories)
	}
	l.histories[serviceID] = &history{loaded: make(chan struct{})}
	return l.histories[serviceID], true
}
