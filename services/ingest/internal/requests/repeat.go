package requests

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// mostIgnored bounds the addresses that are stored and named.
const mostIgnored = 100

// noteIgnored adds the removals that only a repeat has to those that are known, and stores them.
// The scheduler will kill those upstreams on a SUCCESS, which it may get from a poll.
func (svc *Service) noteIgnored(ctx context.Context, s *store.Store, stored record.Request, repeat *lbr.Request, known []string) []string {
	type key struct{ address, group string }
	handled := map[key]bool{}
	for _, upstream := range slices.Concat(stored.Body.RemoveUpstreams, stored.Body.AddUpstreams) {
		handled[key{upstream.Address, upstream.Group}] = true
	}
	var ignored []string
	for _, upstream := range repeat.RemoveUpstreams {
		if !handled[key{upstream.Address, upstream.Group}] {
			ignored = append(ignored, upstream.Address)
		}
	}
	ignored = lists.Union(known, ignored)
	ignored = ignored[:min(len(ignored), mostIgnored+1)]
	if !slices.Equal(ignored, known) {
		// A repeat must be answered even when the store is full.
		if err := s.Requests.SaveRepeat(ctx, record.Repeat{RequestID: stored.ID, Ignored: ignored}); err != nil {
			svc.log.WarnContext(ctx, "cannot store the removals that a repeat added, so polls will not warn of them", "request", stored.ID, "cause", err)
		}
	}
	return ignored
}

func ignoredWarning(addresses []string) string {
	named := strings.Join(addresses[:min(len(addresses), mostIgnored)], ", ")
	if len(addresses) > mostIgnored {
		named += " and more"
	}
	return fmt.Sprintf("a repeat of this request also asked to remove [%s], which was not done: "+
		"every agent of the service may still route there until a new request removes them", named)
}
