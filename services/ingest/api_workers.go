package ingest

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/nats-io/nats.go/micro"
	"github.com/synadia-io/orbit.go/natsext"
)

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
