package healthstats

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/cloudevents/sdk-go/v2/event"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/services/internal/bus"
)

// report is what a client told, in whichever form.
type report struct {
	from    aggregate.Origin
	summary events.Outcomes
	// call is set in place of summary.
	call *events.CallOutcome
}

func (r *report) addTo(evidence *aggregate.Service, now time.Time) error {
	if r.call != nil {
		return evidence.AddCall(now, r.from, *r.call)
	}
	return evidence.AddSummary(now, r.from, r.summary)
}

// readReport takes an event or bare JSON. What a client leaves out of a report's
// origin, the stream supplies.
func readReport(entry bus.OutcomeEntry) (report, error) {
	r := report{from: aggregate.Origin{ID: strconv.FormatUint(entry.Sequence, 10), Time: entry.Stored}}
	var err error
	if e, notEvent := parseEvent(entry.Data); notEvent == nil {
		err = r.readEvent(e)
	} else {
		err = r.readBare(entry.Data, notEvent)
	}
	return r, err
}

// parseEvent turns into an error the SDK's panic on some malformed events, such as a data_base64 of 1.
func parseEvent(data []byte) (e event.Event, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("it is malformed: %v", cause)
		}
	}()
	err = e.UnmarshalJSON(data)
	return e, err
}

func (r *report) readEvent(e event.Event) error {
	if err := e.Validate(); err != nil {
		return fmt.Errorf("not a valid CloudEvent: %w", err)
	}
	r.from = aggregate.Origin{Client: e.Source(), ID: e.ID(), Time: cmp.Or(e.Time(), r.from.Time)}
	switch summary, call := (events.Outcomes{}).EventType(), (events.CallOutcome{}).EventType(); e.Type() {
	case summary:
		return json.Unmarshal(e.Data(), &r.summary)
	case call:
		r.call = &events.CallOutcome{}
		return json.Unmarshal(e.Data(), r.call)
	default:
		return fmt.Errorf("the event's type is neither %s nor %s, but %q", summary, call, e.Type())
	}
}

func (r *report) readBare(data []byte, notEvent error) error {
	var bare struct {
		events.CallOutcome
		Offered     int                   `json:"offered"`
		Held        int                   `json:"held"`
		Nodes       []events.NodeOutcomes `json:"nodes"`
		Client      string                `json:"client"`
		SpecVersion string                `json:"specversion"`
	}
	if err := json.Unmarshal(data, &bare); err != nil {
		return fmt.Errorf("neither a CloudEvent nor a bare report: %w", err)
	}
	r.from.Client = bare.Client
	switch {
	case bare.SpecVersion != "":
		return fmt.Errorf("not a valid CloudEvent: %w", notEvent)
	case bare.Upstream != "":
		r.call = &bare.CallOutcome
	case bare.Nodes != nil || bare.Offered != 0:
		r.summary = events.Outcomes{Offered: bare.Offered, Held: bare.Held, TimeoutMS: bare.TimeoutMS, Nodes: bare.Nodes}
	default:
		return errors.New(`a bare report needs "upstream" for one call, or "nodes" for a summary`)
	}
	return nil
}
