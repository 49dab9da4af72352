package health

import "time"

const (
	// fullFactor times its base is the latency at which a node is full.
	fullFactor = 2
	// slowFactor times the latency of its peers makes a node slow.
	slowFactor = 3
	// meanCalls is about how many successes a mean spans.
	meanCalls = 8
	// recent is how long an answer shows the state of a node's queue.
	recent = 100 * time.Millisecond

	// The base is revised after each block of successes, which has at least blockCalls and lasts at least blockTime.
	blockCalls = 20
	blockTime  = 2 * Period
	// Latency is steady once levelBlocks in a row have each changed by under levelDrift seconds a second, and level if also
	// by under levelBand. A queue changes faster unless it gets within 2% of the calls that it can serve.
	levelBlocks, levelBand, levelDrift = 3, 0.04, 0.02
)

// Latency follows how long a node's successes take, and tells from that whether calls queue at it.
// Failures do not count, or failing fast would look good.
type Latency struct {
	base, mean     time.Duration
	last, previous time.Duration
	lastAt, gap    time.Duration // when the last came, and how long after the previous

	block block
	// lastMean and lastLoaded are of the block before. The mean is zero until one has ended.
	lastMean      time.Duration
	lastLoaded    bool
	steady, level uint8 // blocks in a row, up to levelBlocks
}

type block struct {
	start, sum time.Duration
	calls      int32
	loaded     bool
}

func (b *block) mean() time.Duration { return max(b.sum/time.Duration(b.calls), 1) }

// Add records the mean latency of one or more successes. loaded says that the node may be getting
// more than its own calls. The base cannot rise then, so that a queue never becomes the norm.
func (l *Latency) Add(now, latency time.Duration, calls int, loaded bool) {
	if l.base == 0 {
		l.mean, l.last, l.block.start = latency, latency, now
	}
	l.push(now, latency)
	if calls >= meanCalls {
		l.previous = latency
	}
	l.mean = blend(l.mean, latency, calls)

	calls = min(calls, blockCalls)
	l.block.sum += latency * time.Duration(calls)
	l.block.calls += int32(calls)
	l.block.loaded = l.block.loaded || loaded
	if l.lastMean == 0 {
		l.base = l.block.mean()
	}
	if l.block.calls >= blockCalls && now-l.block.start >= blockTime {
		l.endBlock(now)
	}
}

// AddTimeout records a call that got no answer. Successes alone would hide a queue that is longer than callers wait.
func (l *Latency) AddTimeout(now time.Duration) { l.push(now, MaxDuration) }

func (l *Latency) push(now, latency time.Duration) {
	l.previous, l.last, l.gap, l.lastAt = l.last, latency, now-l.lastAt, now
}

func blend(mean, latency time.Duration, calls int) time.Duration {
	return mean + (latency-mean)*time.Duration(min(calls, meanCalls))/meanCalls
}

func (l *Latency) endBlock(now time.Duration) {
	mean := l.block.mean()
	l.steady, l.level = min(l.steady+1, levelBlocks), min(l.level+1, levelBlocks)
	if l.lastMean == 0 || l.block.loaded || l.change() > levelDrift*float64(now-l.block.start) {
		l.steady, l.level = 0, 0
	} else if l.lastLoaded || l.change() > levelBand*float64(mean) {
		l.level = 0
	}
	switch {
	case mean < l.base/2, l.level >= levelBlocks:
		l.base = mean
	case l.steady >= levelBlocks, !l.block.loaded && mean < l.base*3/2:
		l.base += (mean - l.base) / 8 // A queue outruns so slow a drift.
	}
	l.lastMean, l.lastLoaded, l.block = mean, l.block.loaded, block{start: now}
}

func (l *Latency) change() float64 { return float64((l.block.mean() - l.lastMean).Abs()) }

// Base returns the node's latency with no queue, or zero if it has had no success.
func (l *Latency) Base() time.Duration { return l.base }

// Mean returns the latency of the node's recent successes, or zero.
func (l *Latency) Mean() time.Duration { return l.mean }

// Exceeds reports whether the last two calls both took longer than the limit. One alone may be chance.
func (l *Latency) Exceeds(limit time.Duration) bool { return min(l.last, l.previous) > limit }

// Within reports whether the last call was within the limit, or one that ended just before it.
func (l *Latency) Within(limit time.Duration) bool {
	return l.last <= limit || l.previous <= limit && l.gap < recent
}

// Stale reports whether the last call ended too long ago to show the node's queue.
func (l *Latency) Stale(now time.Duration) bool { return now-l.lastAt > recent }

// LongWait returns the latency above which a call is unusually long for a node with this base.
func LongWait(base time.Duration) time.Duration {
	if base == 0 {
		return time.Second
	}
	return fullFactor * max(base, Jitter)
}

// SlowAt returns the latency above which a node is slow beside peers with this mean latency.
func SlowAt(peers time.Duration) time.Duration {
	if peers == 0 {
		return MaxDuration
	}
	return slowFactor * max(peers, Jitter)
}
