package httpapi

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/platform/plainjson"
	"github.com/ballast-lb/ballast/internal/request/backup"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

func getBackup(ctx context.Context, s *store.Store, _ *http.Request) (backup.Backup, error) {
	all := backup.Backup{Services: []events.Desired{}}
	services, err := s.State.Services(ctx)
	if err != nil {
		return all, err
	}
	for _, id := range slices.Sorted(maps.Keys(services)) {
		if state := services[id].State; state != nil {
			all.Services = append(all.Services, *state)
		}
	}
	all.Format = backup.FormatFor(all.Services)
	aliases, err := s.Config.Aliases(ctx)
	if err != nil {
		return all, err
	}
	all.Aliases = lists.Map(aliases, func(alias record.Alias) backup.Alias { return backup.Alias(alias) })
	groups, err := s.Config.Groups(ctx)
	all.TargetCounts = lists.Map(groups, func(group record.Group) backup.TargetCount {
		return backup.TargetCount{Group: group.Name, Count: group.TargetCount}
	})
	return all, err
}

// postRestore takes a [backup.Restore], and answers as for any request.
func (a *API) postRestore(w http.ResponseWriter, r *http.Request) error {
	fields, err := decodeBody[map[string]json.RawMessage](w, r)
	if err != nil {
		return err
	}
	listed := fields["routes"]
	delete(fields, "routes")
	request := plainjson.Encode(fields, "")
	parsed, err := parse.Restore(request)
	if err != nil {
		return apierror.New(http.StatusBadRequest, err.Error())
	}
	if parsed.Refusal == nil {
		if parsed.Routes, err = readRoutes(parsed.Request, listed); err != nil {
			parsed.Refuse(err.Error())
		}
	}
	return a.submit(w, r, parsed, len(request)+len(listed))
}

// readRoutes returns an error that completes the sentence "Invalid request due to".
func readRoutes(request lbr.Request, listed json.RawMessage) (routes []events.Route, err error) {
	if request.Action != lbr.Update || request.ReplaceServiceID != "" || request.UpstreamUpdateOnly {
		return nil, errors.New("its kind: a restore is an UPDATE with no replaceServiceId and no upstreamUpdateOnly")
	}
	if json.Unmarshal(listed, &routes) != nil {
		return nil, errors.New("its routes: they must be a list of objects, each with a group, a path and perhaps a domain")
	}
	if err := backup.CheckRoutes(request.Service, routes); err != nil {
		return nil, errors.New("its routes: " + err.Error())
	}
	return routes, nil
}
