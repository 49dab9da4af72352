package healthstats

import (
	"sync"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// expiries decides whose weights to erase. A deleted service keeps its empty weights
// for as long as its record, so that a client that was away learns of them. It is safe for concurrent use.
type expiries struct {
	mu sync.Mutex
	// deleted holds the sequence of each deleted service's record, and due those that have expired. Both are by token.
	deleted map[string]uint64
	due     map[string]bool
}

// newExpiries takes the tokens that have weights. Each is due until its service is observed.
func newExpiries(stored []string) *expiries {
	e := &expiries{deleted: map[string]uint64{}, due: map[string]bool{}}
	for _, token := range stored {
		e.due[token] = true
	}
	return e
}

func (e *expiries) observe(entry store.AddressEntry) {
	e.mu.Lock()
	defer e.mu.Unlock()
	token := events.Token(entry.ID)
	delete(e.due, token)
	delete(e.deleted, token)
	if entry.State == nil {
		e.deleted[token] = entry.Sequence
	}
}

// expire makes the services that were deleted below a sequence due, and first passes each token to drop.
func (e *expiries) expire(below uint64, drop func(token string)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	before := len(e.deleted)
	for token, sequence := range e.deleted {
		if sequence < below {
			drop(token)
			delete(e.deleted, token)
			e.due[token] = true
		}
	}
	if len(e.deleted) < before/2 {
		e.deleted = lists.Shrunk(e.deleted)
	}
}

// take returns some of the tokens that are due: few enough that erasing them hardly delays the next weights.
func (e *expiries) take() (tokens []string) {
	const most = 200
	e.mu.Lock()
	defer e.mu.Unlock()
	for token := range e.due {
		if len(tokens) == most {
			return tokens
		}
		tokens = append(tokens, token)
		delete(e.due, token)
	}
	e.due = map[string]bool{}
	return tokens
}
