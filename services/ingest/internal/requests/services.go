package requests

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Services returns one page of the services, of about maxBytes. The cursor is empty, or the Next of the page before.
// It is a position in the store, so any ingest can go on from it, and reads no earlier page again.
func (svc *Service) Services(ctx context.Context, cursor string, maxBytes int) (events.ServicesPage, error) {
	storeID, sequence, _ := strings.Cut(cursor, ":")
	from, err := strconv.ParseUint(sequence, 10, 64)
	if err != nil && cursor != "" {
		return events.ServicesPage{}, InvalidError{fmt.Errorf("the data is %.80q, and must be empty or a page's next", cursor)}
	}
	return session.Use(ctx, svc.sessions, session.AnswerTimeout, func(ctx context.Context, s *store.Store) (events.ServicesPage, error) {
		page := events.ServicesPage{Services: []lbr.ServiceState{}}
		if cursor != "" && storeID != s.ID() {
			return page, errors.New("the store has been replaced since the first page; start the listing again")
		}
		records, next, err := s.State.Page(ctx, from, maxBytes)
		for _, id := range slices.Sorted(maps.Keys(records)) {
			if state := records[id].State; state != nil {
				page.Services = append(page.Services, state.ServiceState)
			} else if cursor != "" {
				page.Deleted = append(page.Deleted, id)
			}
		}
		if next != 0 {
			page.Next = s.ID() + ":" + strconv.FormatUint(next, 10)
		}
		return page, err
	})
}
