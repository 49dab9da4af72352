package dashboard

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// RequestList is a page of requests. Counts says how many of those found pass each filter.
type RequestList struct {
	Now int64 `json:"now"`
	Paging
	Counts map[string]int `json:"counts"`
	Rows   []*requestRow  `json:"rows"`
}

// Requests lists requests, newest first. Its filters are "unfinished" and "failed".
func (b *Board) Requests(ctx context.Context, query Query) (RequestList, error) {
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

func (b *Board) load(serviceID string, into *history) {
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
	Change  change `json:"change"`
	// Response lacks its request, which Text has as JSON.
	Response lbr.Response `json:"response"`
	Text     string       `json:"text"`
	// These three hold the first few addresses of each kind.
	Adds     []string `json:"adds"`
	Removes  []string `json:"removes"`
	Replaces []string `json:"replaces"`
}

// ViewOfRequest shows a response to a request for a service.
func ViewOfRequest(serviceID string, response lbr.Response) RequestView {
	const maxAddresses, longestText = 20, 100_000
	request := response.Request
	response.Request = nil
	view := RequestView{Now: time.Now().UnixMilli(), Service: serviceID, Change: changeOf(request), Response: response}
	if request != nil {
		view.Text = clip(indented(request), longestText)
		view.Adds = first(addressesOf(request.AddUpstreams), maxAddresses)
		view.Removes = first(addressesOf(request.RemoveUpstreams), maxAddresses)
		view.Replaces = first(addressesOf(request.ReplaceUpstreams), maxAddresses)
	}
	return view
}
