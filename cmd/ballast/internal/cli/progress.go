package cli

import (
	"fmt"
	"io"
	"sync"
	"time"
)

// showProgress writes a line each second until stop is called. Whole lines suit a log as well as a terminal.
func showProgress(w io.Writer, line func() string) (stop func()) {
	done := make(chan struct{})
	var showing sync.WaitGroup
	showing.Go(func() {
		for ticks := time.Tick(time.Second); ; {
			select {
			case <-ticks:
				fmt.Fprintln(w, line())
			case <-done:
				return
			}
		}
	})
	return func() {
		close(done)
		showing.Wait()
	}
}
