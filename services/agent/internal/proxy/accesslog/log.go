package accesslog

import (
	"bytes"
	"context"
	"encoding/json"
	"log/slog"
	"sync/atomic"
	"time"
)

const (
	// queueLength holds about half a second of a busy proxy's calls.
	queueLength = 8192
	// batchBytes is about the most that one write holds.
	batchBytes = 64 << 10
	// batchDelay is how long lines gather after a write, so that calls do not each wake the writer.
	batchDelay = 20 * time.Millisecond
)

// Log writes entries in the background. It drops them, and does not wait, if its output is slow or fails.
type Log struct {
	out     *output
	log     *slog.Logger
	queue   chan Entry
	dropped atomic.Uint64

	stop context.CancelFunc
	done chan struct{}
}

// Open appends to the file at path, or writes to standard output if path is "-".
func Open(path string, log *slog.Logger) (*Log, error) {
	out, err := openOutput(path)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	l := &Log{out: out, log: log, queue: make(chan Entry, queueLength), stop: stop, done: make(chan struct{})}
	go l.run(ctx)
	return l, nil
}

// Record never blocks. It may be called from any goroutine.
func (l *Log) Record(entry Entry) {
	entry.shorten()
	select {
	case l.queue <- entry:
	default:
		l.dropped.Add(1)
	}
}

// CountDropped adds entries that were lost before they could be recorded.
func (l *Log) CountDropped(entries int) { l.dropped.Add(uint64(entries)) }

// Dropped returns how many entries were not written.
func (l *Log) Dropped() uint64 { return l.dropped.Load() }

// Close writes the entries that are queued, unless ctx ends first.
func (l *Log) Close(ctx context.Context) {
	l.stop()
	select {
	case <-l.done:
	case <-ctx.Done():
	}
}

func (l *Log) run(ctx context.Context) {
	defer close(l.done)
	defer l.out.close()
	var batch bytes.Buffer
	encoder := json.NewEncoder(&batch)
	encoder.SetEscapeHTML(false)
	failing := false
	for entry, ok := l.next(ctx); ok; entry, ok = l.next(ctx) {
		batch.Reset()
		_ = encoder.Encode(lineOf(entry)) // None of its fields can fail to encode.
		for len(l.queue) > 0 && batch.Len() < batchBytes {
			_ = encoder.Encode(lineOf(<-l.queue))
		}
		written, err := l.out.write(batch.Bytes())
		l.dropped.Add(uint64(bytes.Count(batch.Bytes()[written:], []byte("\n"))))
		if err != nil && !failing {
			l.log.Error("cannot write the access log, so its lines are dropped", "cause", err)
		}
		if failing = err != nil; batch.Len() < batchBytes {
			time.Sleep(batchDelay)
		}
	}
}

// next waits for an entry. Once ctx has ended it returns only those that are queued.
func (l *Log) next(ctx context.Context) (Entry, bool) {
	select {
	case entry := <-l.queue:
		return entry, true
	case <-ctx.Done():
		if len(l.queue) == 0 {
			return Entry{}, false
		}
		return <-l.queue, true
	}
}
