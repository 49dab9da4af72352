package worker

import (
	"time"

	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// progress tracks the unfinished requests, to tell the next worker where to resume.
type progress struct {
	unfinished  map[store.RequestKey]arrival
	readThrough uint64
	saved       record.Checkpoint
}

type arrival struct {
	sequence uint64
	at       time.Time
}

func newProgress(saved record.Checkpoint) progress {
	return progress{unfinished: map[store.RequestKey]arrival{}, readThrough: max(saved.Resume, 1) - 1, saved: saved}
}

func (p *progress) read(entry store.Activity) {
	p.readThrough = entry.Sequence
	if entry.Request != nil {
		p.unfinished[store.KeyOf(entry.Request.ID)] = arrival{entry.Sequence, entry.Time}
	}
	delete(p.unfinished, entry.Finished)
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
