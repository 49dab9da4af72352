package client_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/client"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func page(next string, deleted []string, services ...lbr.Service) *nats.Msg {
	page := events.ServicesPage{Deleted: deleted, Next: next}
	for _, service := range services {
		page.Services = append(page.Services, lbr.ServiceState{Service: service})
	}
	return &nats.Msg{Data: must(events.Encode("/test", page))}
}

func TestALaterPageReplacesAnEarlierOneAndAFailedOneGivesNoList(t *testing.T) {
	first := page("more", nil, lbr.Service{ID: "b", BasePath: "/old"}, lbr.Service{ID: "c"})
	answers := []*nats.Msg{first, page("", []string{"c"}, lbr.Service{ID: "a", BasePath: "/a"}, lbr.Service{ID: "b", BasePath: "/new"}), first, storeAway()}
	c, _ := standIn(t, func(call int64) *nats.Msg { return answers[call-1] })
	var got []string
	for _, state := range must(c.Services(patient(t))) {
		got = append(got, state.Service.ID+state.Service.BasePath)
	}
	if fmt.Sprint(got) != "[a/a b/new]" {
		t.Errorf("got %q", got)
	}
	if states, err := c.Services(patient(t)); states != nil || !errors.Is(err, client.ErrUnavailable) {
		t.Errorf("got %v and %v", states, err)
	}
}

func TestAnOldIngestIsToldFromAnOutage(t *testing.T) {
	t.Parallel()
	conn := natstest.Start(t).Connect()
	c := client.New(conn)
	if _, err := c.Services(patient(t)); !errors.Is(err, client.ErrUnavailable) {
		t.Errorf("with no ingest, got %v", err)
	}
	must(conn.Subscribe(events.StateCall, func(msg *nats.Msg) {
		_ = msg.RespondMsg(&nats.Msg{Header: nats.Header{micro.ErrorCodeHeader: {"400"}, micro.ErrorHeader: {"the id is empty"}}})
	}))
	if _, err := c.Services(patient(t)); !errors.Is(err, errors.ErrUnsupported) || errors.Is(err, client.ErrUnavailable) {
		t.Errorf("with an old ingest, got %v", err)
	}
}
