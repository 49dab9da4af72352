package backoff

import (
	"context"
	"errors"
	"testing"
	"time"
)

func TestDelaysDoubleUpToTheLimitAndRestartAfterReset(t *testing.T) {
	delays := New(time.Second, 5*time.Second)
	for range 2 {
		for _, want := range []float64{1, 2, 4, 5, 5} {
			if got := delays.Next().Seconds(); got < 0.79*want || got > 1.21*want {
				t.Errorf("got %v s, want about %v s", got, want)
			}
		}
		delays.Reset()
	}
}

func TestWaitEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := New(time.Hour, time.Hour).Wait(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
