package ingest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/intake"
	"github.com/ballast-lb/ballast/internal/migrate"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

func getBackup(ctx context.Context, s *session, _ *http.Request) (migrate.Backup, error) {
	backup := migrate.Backup{Format: migrate.Format, Services: []events.Desired{}}
	services, err := s.Services(ctx)
	if err != nil {
		return backup, err
	}
	for _, id := range slices.Sorted(maps.Keys(services)) {
		if state := services[id].State; state != nil {
			backup.Services = append(backup.Services, *state)
		}
	}
	aliases, err := s.Aliases(ctx)
	if err != nil {
		return backup, err
	}
	backup.Aliases = each(aliases, func(alias record.Alias) migrate.Alias { return migrate.Alias(alias) })
	groups, err := s.Groups(ctx)
	backup.TargetCounts = each(groups, func(group record.Group) migrate.TargetCount {
		return migrate.TargetCount{Group: group.Name, Count: group.TargetCount}
	})
	return backup, err
}

// postRestore takes a [migrate.Restore], and answers as for any request.
func (in *Ingest) postRestore(w http.ResponseWriter, r *http.Request) error {
	fields, err := decodeBody[map[string]json.RawMessage](w, r)
	if err != nil {
		return err
	}
	listed := fields["routes"]
	delete(fields, "routes")
	var request bytes.Buffer
	encode(&request, fields)
	reading, err := intake.Read(request.Bytes())
	if err != nil {
		return refusal(http.StatusBadRequest, err)
	}
	if reading.Refusal == nil {
		if reading.Routes, err = readRoutes(reading.Request, listed); err != nil {
			reading.Refuse(err.Error())
		}
	}
	return in.postReading(w, r, reading, request.Len()+len(listed))
}

// readRoutes returns an error that reads well after "due to".
func readRoutes(request lbr.Request, listed json.RawMessage) (routes []events.Route, err error) {
	if request.Action != lbr.Update || request.ReplaceServiceID != "" || request.UpstreamUpdateOnly {
		return nil, errors.New("its kind: a restore is an UPDATE with no replaceServiceId and no upstreamUpdateOnly")
	}
	if json.Unmarshal(listed, &routes) != nil {
		return nil, errors.New("its routes: they must be a list of objects, each with a group, a path and perhaps a domain")
	}
	if err := migrate.CheckRoutes(request.Service, routes); err != nil {
		return nil, errors.New("its routes: " + err.Error())
	}
	return routes, nil
}
