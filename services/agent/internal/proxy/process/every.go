package process

import (
	"context"
	"time"
)

// Every calls task at each interval until stop is called, which waits for a call under way.
func Every(interval time.Duration, task func(ctx context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(interval):
				task(ctx)
			}
		}
	}()
	return func() {
		cancel()
		<-stopped
	}
}
