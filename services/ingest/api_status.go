package ingest

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/nats-io/nats.go/micro"
	"github.com/synadia-io/orbit.go/natsext"

	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/leader"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// leaderSilence is when a lease stops counting as a sign of a live worker.
const leaderSilence = 15 * time.Second

// statusView keeps Baragon's names, though there is no ZooKeeper and no ELB worker.
type statusView struct {
	Leader               bool   `json:"leader"`
	PendingRequestCount  int    `json:"pendingRequestCount"`
	WorkerLagMS          int64  `json:"workerLagMs"`
	ELBWorkerLagMS       int64  `json:"elbWorkerLagMs"`
	ZooKeeperState       string `json:"zookeeperState"`
	OldestPendingRequest int64  `json:"oldestPendingRequest"`
}

func getStatus(ctx context.Context, s *session, _ *http.Request) (statusView, error) {
	holder, renewed, err := leader.Current(ctx, s.Store, leader.WorkerRole)
	if err != nil {
		return statusView{}, err
	}
	unfinished, err := s.Requests.Unfinished(ctx)
	status := statusView{Leader: holder != "" && time.Since(renewed) < leaderSilence, PendingRequestCount: len(unfinished), ZooKeeperState: "CONNECTED"}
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

func getQueue(ctx context.Context, s *session, _ *http.Request) ([]queuedView, error) {
	unfinished, err := s.Requests.Unfinished(ctx)
	return each(unfinished, func(r jskv.Entry[record.Request]) queuedView {
		return queuedView{r.Value.ServiceID, r.Value.ID, r.Sequence}
	}), err
}

// getWorkers lists the ingests, which is what Baragon's clients mean by workers.
func (in *Ingest) getWorkers(ctx context.Context, _ *session, _ *http.Request) ([]string, error) {
	// No one knows how many will answer, so a silence of this length ends the count.
	const lastAnswer = 200 * time.Millisecond
	subject, err := micro.ControlSubject(micro.PingVerb, microName, "")
	if err != nil {
		return nil, err
	}
	answers, err := natsext.RequestMany(ctx, in.options.Conn, subject, nil, natsext.RequestManyStall(lastAnswer))
	if err != nil {
		return nil, err
	}
	urls := []string{in.config.URL + baragonRoot}
	for msg, err := range answers {
		var ping micro.Ping
		if err == nil && json.Unmarshal(msg.Data, &ping) == nil {
			urls = append(urls, ping.Metadata[urlKey]+baragonRoot)
		}
	}
	return union(urls), nil
}
