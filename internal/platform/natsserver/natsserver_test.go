package natsserver

import (
	"log/slog"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
)

func TestAStreamTakesAConsumerForEachAgentOfALargeFleet(t *testing.T) {
	t.Parallel()
	s, err := Start(Config{Addr: "127.0.0.1:0", Dir: t.TempDir()}, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer s.Stop()
	info, err := s.server.Jsz(nil)
	if err != nil {
		t.Fatal(err)
	}
	if got := info.Limits.DefaultMaxConsumers; got <= server.JSDefaultMaxConsumersPerStream {
		t.Errorf("the server allows %d", got)
	}
}
