// Package clock gives the real time to code that is also run on a simulated one.
package clock

import "time"

// Real is the machine's monotonic clock.
type Real struct{}

var start = time.Now()

// Now returns the time since the process began.
func (Real) Now() time.Duration { return time.Since(start) }

// AfterFunc calls f in a goroutine of its own after the delay.
func (Real) AfterFunc(delay time.Duration, f func()) { time.AfterFunc(delay, f) }
