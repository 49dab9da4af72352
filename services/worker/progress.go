package worker

import (
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

// progress tracks the unfinished requests, to tell the next worker where to resume, and a new ingest where they stand.
type progress struct {
	unfinished  map[store.RequestKey]arrival
	readThrough uint64
	saved       record.Checkpoint
}

type arrival struct {
	sequence uint64
	at       time.Time
	// status is the last one that was published, unless that is the result or only says that the request is queued.
	status *machine.ServiceResponse
}

func newProgress(saved record.Checkpoint) progress {
	return progress{unfinished: map[store.RequestKey]arrival{}, readThrough: max(saved.Resume, 1) - 1, saved: saved}
}

func (p *progress) read(entry store.Activity) {
	p.readThrough = entry.Sequence
	if entry.Request != nil {
		p.unfinished[store.KeyOf(entry.Request.ID)] = arrival{sequence: entry.Sequence, at: entry.Time}
	}
	delete(p.unfinished, entry.Finished)
}

func (p *progress) setStatus(status machine.ServiceResponse) {
	key := store.KeyOf(status.RequestID)
	if request, found := p.unfinished[key]; found {
		request.status = &status
		if status.State.Final() || status.Phase == lbr.PhasePending && status.Waiting == nil {
			request.status = nil
		}
		p.unfinished[key] = request
	}
}

// accepted returns when an unfinished request was stored, or zero for any other.
func (p *progress) accepted(id string) time.Time { return p.unfinished[store.KeyOf(id)].at }

// oldest returns when the first unfinished request was stored, or zero.
func (p *progress) oldest() (at time.Time) {
	for _, request := range p.unfinished {
		if at.IsZero() || request.at.Before(at) {
			at = request.at
		}
	}
	return at
}

// checkpoint returns the checkpoint to save, and whether it has moved since the last call.
func (p *progress) checkpoint() (checkpoint record.Checkpoint, moved bool) {
	if p.readThrough <= p.saved.ReadThrough {
		return p.saved, false
	}
	p.saved = record.Checkpoint{Resume: p.readThrough + 1, Unfinished: uint64(len(p.unfinished)), ReadThrough: p.readThrough}
	for _, request := range p.unfinished {
		p.saved.Resume = min(p.saved.Resume, request.sequence)
	}
	return p.saved, true
}

// repeatStatuses publishes each unfinished request's status again, for an ingest that has missed it.
func (t *term) repeatStatuses() {
	for _, request := range t.progress.unfinished {
		if status := request.status; status != nil {
			_ = t.store.Bus.SendStatus(status.ServiceID, status.Response) // It was sent once, so only a lost connection fails, and that ends the term.
		}
	}
}
