package store

import (
	"context"
	"errors"
	"time"

	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// pageTime ends a page early on a busy machine, since one answer that comes too late fails the whole listing.
const pageTime = 300 * time.Millisecond

var errPageFull = errors.New("the page is full")

// Page reads services' records in the order of their commits, from a sequence on. They take at most maxBytes, unless there
// is only one. Next is the sequence to go on from, or 0 at the end, where the pages together are a consistent snapshot.
func (s *State) Page(ctx context.Context, from uint64, maxBytes int) (services map[string]record.Service, next uint64, err error) {
	services = map[string]record.Service{}
	began := time.Now()
	parse := func(msg jskv.Message) (*record.Service, error) {
		if !isService(msg) {
			return nil, nil
		}
		if maxBytes -= len(msg.Data); (maxBytes < 0 || time.Since(began) > pageTime) && len(services) > 0 {
			next = msg.Sequence
			return nil, errPageFull
		}
		return parseService(msg)
	}
	err = jskv.Scan(ctx, s.bucket.Stream, jskv.Filter{From: from}, parse, func(service record.Service) { services[service.ID] = service })
	if errors.Is(err, errPageFull) {
		err = nil
	}
	return services, next, err
}
