package httpapi

import (
	"context"
	"fmt"
	"net/http"
	"path"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/schemas"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/leader"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// maxLeaseAge is how recently a worker must have renewed its lease to count as live.
const maxLeaseAge = 15 * time.Second

// statusView keeps Baragon's names, though there is no ZooKeeper and no ELB worker.
type statusView struct {
	Leader               bool   `json:"leader"`
	PendingRequestCount  int    `json:"pendingRequestCount"`
	WorkerLagMS          int64  `json:"workerLagMs"`
	ELBWorkerLagMS       int64  `json:"elbWorkerLagMs"`
	ZooKeeperState       string `json:"zookeeperState"`
	OldestPendingRequest int64  `json:"oldestPendingRequest"`
}

func getStatus(ctx context.Context, s *store.Store, _ *http.Request) (statusView, error) {
	lease, renewed, err := leader.Current(ctx, s, leader.WorkerRole)
	if err != nil {
		return statusView{}, err
	}
	unfinished, err := s.Requests.Unfinished(ctx)
	status := statusView{Leader: lease.Holder != "" && time.Since(renewed) < maxLeaseAge, PendingRequestCount: len(unfinished), ZooKeeperState: "CONNECTED"}
	if !renewed.IsZero() {
		status.WorkerLagMS = max(time.Since(renewed).Milliseconds(), 0)
	}
	if len(unfinished) > 0 {
		status.OldestPendingRequest = max(time.Since(unfinished[0].Time).Milliseconds(), 0)
	}
	return status, err
}

type queuedView struct {
	ServiceID string `json:"serviceId"`
	RequestID string `json:"requestId"`
	Index     uint64 `json:"index"`
}

func getQueue(ctx context.Context, s *store.Store, _ *http.Request) ([]queuedView, error) {
	unfinished, err := s.Requests.Unfinished(ctx)
	return lists.Map(unfinished, func(r jskv.Entry[record.Request]) queuedView {
		return queuedView{r.Value.ServiceID, r.Value.ID, r.Sequence}
	}), err
}

// getWorkers lists the ingests, which is what Baragon's clients mean by workers.
func (a *API) getWorkers(ctx context.Context, _ *store.Store, _ *http.Request) ([]string, error) {
	urls, err := a.IngestURLs(ctx)
	return lists.Union(lists.Map(urls, func(url string) string { return url + baragonRoot })), err
}

func getSchema(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("file")
	content, err := schemas.Files.ReadFile(name)
	if err != nil {
		return apierror.New(http.StatusNotFound, fmt.Sprintf("there is no %q; there are openapi.yaml, asyncapi.yaml and ballast.schema.json", name))
	}
	w.Header().Set("Content-Type", "application/"+path.Ext(name)[1:])
	_, _ = w.Write(content) // Only a caller that has left can make this fail.
	return nil
}
