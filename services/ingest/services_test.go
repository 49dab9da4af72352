package ingest

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/client"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/internal/record"
)

var listedServices = flag.Int("services", 300, "how many services the listing is tested with")

func storedService(id string, bytes int) record.Service {
	service := api.Service(id)
	service.Options = lbr.Options{"padding": strings.Repeat("x", bytes)}
	return record.Service{ID: id, State: &events.Desired{ServiceState: lbr.ServiceState{Service: service, Upstreams: api.Upstreams("a:1")}}}
}

func TestTheClientListsMoreServicesThanAPageHolds(t *testing.T) {
	c := newCaller(t)
	var records []record.Service
	for i := range *listedServices {
		records = append(records, storedService(fmt.Sprintf("s%05d", i), 2000))
	}
	for batch := range slices.Chunk(records, 500) {
		c.commit(batch...)
	}
	testenv.Eventually(t, func() error {
		began := time.Now()
		states, err := client.New(c.conn).Services(t.Context())
		if err == nil && !slices.EqualFunc(states, records, func(s lbr.ServiceState, r record.Service) bool { return s.Service.ID == r.ID && len(s.Upstreams) == 1 }) {
			t.Fatalf("got %d services of %d", len(states), len(records))
		}
		t.Logf("the listing took %v", time.Since(began))
		return err
	})
}

func TestPagesCarryWhatChangesBetweenThem(t *testing.T) {
	c := newCaller(t)
	var listed, deleted []string
	read := func(cursor string) (next string) {
		var page events.ServicesPage
		testenv.Eventually(t, func() error {
			_, err := c.call(events.ServicesCall, []byte(cursor), &page)
			return err
		})
		for _, state := range page.Services {
			listed = append(listed, state.Service.ID)
		}
		deleted = append(deleted, page.Deleted...)
		return page.Next
	}
	if next := read(""); listed != nil || next != "" {
		t.Errorf("with no services, got %q and %q", listed, next)
	}
	c.commit(storedService("a", 0), storedService("large", 600<<10), storedService("other", 0))
	cursor := read(read(""))
	c.commit(record.Service{ID: "a"}, storedService("large", 1))
	for cursor != "" {
		cursor = read(cursor)
	}
	if slices.Sort(listed); fmt.Sprint(listed, deleted) != "[a large large other] [a]" {
		t.Errorf("listed %q and deleted %q", listed, deleted)
	}

	for cursor, code := range map[string]int{"nonsense": 400, "another-store:1": 504} {
		if _, err := c.call(events.ServicesCall, []byte(cursor), &events.ServicesPage{}); !apierror.HasCode(err, code) {
			t.Errorf("%s gave %v, want %d", cursor, err, code)
		}
	}
}
