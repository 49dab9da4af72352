package worker

import (
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// progress follows the requests bucket, to tell the next worker where to resume.
type progress struct {
	unfinished  map[store.RequestKey]uint64 // to the request's sequence
	readThrough uint64
	saved       record.Checkpoint
}

func newProgress(saved record.Checkpoint) progress {
	return progress{unfinished: map[store.RequestKey]uint64{}, readThrough: max(saved.Resume, 1) - 1, saved: saved}
}

func (p *progress) read(entry store.RequestEntry) {
	p.readThrough = entry.Sequence
	if entry.Request != nil {
		p.unfinished[store.KeyOf(entry.Request.ID)] = entry.Sequence
	}
	delete(p.unfinished, entry.Finished)
}

func (p *progress) finished(requestID string) bool {
	_, open := p.unfinished[store.KeyOf(requestID)]
	return !open
}

// checkpoint also reports whether it differs from the one before.
func (p *progress) checkpoint() (checkpoint record.Checkpoint, moved bool) {
	if p.readThrough <= p.saved.ReadThrough {
		return p.saved, false
	}
	p.saved = record.Checkpoint{Resume: p.readThrough + 1, Unfinished: uint64(len(p.unfinished)), ReadThrough: p.readThrough}
	for _, sequence := range p.unfinished {
		p.saved.Resume = min(p.saved.Resume, sequence)
	}
	return p.saved, true
}
