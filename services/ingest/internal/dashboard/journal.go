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
	// requestsOfService is how many older ones are read for one service, and mostPasts for how many services they are kept.
	requestsOfService, mostPasts = 100, 32
	longestMessage               = 200
)

// journal holds a line for each unfinished request, and for the latest finished ones.
type journal struct {
	unfinished map[string]*requestRow // by id
	// finished is in the order of their results.
	finished []*requestRow
	// pasts holds what the store had for a service, by its id. With finished it makes
	// a history with no hole, so it goes when finished loses one of that service's.
	pasts map[string]*past
}

// past is read in the background, since a hundred requests can be very large.
type past struct {
	// loaded is closed once rows is set.
	loaded chan struct{}
	rows   []*requestRow
}

// requestRow never changes once it is in a journal.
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

func newJournal() *journal {
	return &journal{unfinished: map[string]*requestRow{}, pasts: map[string]*past{}}
}

func (j *journal) note(activity store.Activity) {
	at := activity.Time.UnixMilli()
	switch request := activity.Request; {
	case request != nil:
		j.unfinished[request.ID] = &requestRow{
			ID: request.ID, Service: request.ServiceID, State: lbr.Waiting, Change: changeOf(request.Body), Accepted: at,
			sequence: activity.Sequence, text: searchable([]string{request.ID, request.ServiceID}),
		}
		if request.Settled != nil {
			j.finish(*request.Settled, at)
		}
	case activity.Result != nil:
		j.finish(activity.Result.Response, at)
	case j.unfinished[activity.Cancel.RequestID] != nil:
		row := *j.unfinished[activity.Cancel.RequestID]
		row.State = lbr.Canceling
		j.unfinished[row.ID] = &row
	}
}

func (j *journal) finish(result lbr.Response, at int64) {
	open := j.unfinished[result.RequestID]
	if open == nil {
		// It was accepted before the journal's start.
		return
	}
	delete(j.unfinished, open.ID)
	row := *open
	row.State, row.Warnings, row.Ended = result.State, len(result.Warnings), at
	if result.State != lbr.Success {
		row.Message = clip(result.Message, longestMessage)
	}
	if j.finished = append(j.finished, &row); len(j.finished) > recentRequests {
		delete(j.pasts, j.finished[0].Service)
		j.finished = slices.Delete(j.finished, 0, 1)
	}
}

func clip(text string, most int) string {
	if letters := []rune(text); len(letters) > most {
		return string(letters[:most]) + "…"
	}
	return text
}

// rows returns the requests of a service or, for "", of all, in no order.
func (j *journal) rows(serviceID string) (rows []*requestRow) {
	keep := func(row *requestRow) {
		if serviceID == "" || row.Service == serviceID {
			rows = append(rows, row)
		}
	}
	for _, row := range j.unfinished {
		keep(row)
	}
	for _, row := range j.finished {
		keep(row)
	}
	return rows
}

// pastOf returns the place for a service's older requests, and whether the caller must load it.
func (j *journal) pastOf(serviceID string) (p *past, fresh bool) {
	if p = j.pasts[serviceID]; p != nil {
		return p, false
	}
	if len(j.pasts) >= mostPasts {
		clear(j.pasts)
	}
	j.pasts[serviceID] = &past{loaded: make(chan struct{})}
	return j.pasts[serviceID], true
}
