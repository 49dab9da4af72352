package docker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
)

// problems holds the tasks that are failing. It logs each cause once, however often the task is tried.
type problems struct {
	log *slog.Logger

	mu      sync.Mutex
	failing map[string]problem
}

type problem struct {
	last   error
	causes []string
}

func newProblems(log *slog.Logger) *problems {
	return &problems{log: log, failing: map[string]problem{}}
}

// report records how a try ended. The task completes the sentence "cannot".
func (p *problems) report(ctx context.Context, task string, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch before, wasFailing := p.failing[task]; {
	case ctx.Err() != nil:
		delete(p.failing, task)
	case err != nil:
		if cause := innermost(err).Error(); !slices.Contains(before.causes, cause) {
			const mostKept = 10
			before.causes = append(before.causes[max(len(before.causes)-mostKept, 0):], cause)
			p.log.Warn("a task has failed, and will be tried again", "task", task, "error", err)
		}
		p.failing[task] = problem{err, before.causes}
	case wasFailing:
		delete(p.failing, task)
		p.log.Info("a task works again", "task", task)
	}
}

// innermost leaves out the addresses and ids that differ between the calls that one outage fails.
func innermost(err error) error {
	if inner := errors.Unwrap(err); inner != nil {
		return innermost(inner)
	}
	return err
}

func (p *problems) first() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.failing) == 0 {
		return nil
	}
	task := slices.Min(slices.Collect(maps.Keys(p.failing)))
	return fmt.Errorf("cannot %s: %w", task, p.failing[task].last)
}
