// Package docker makes the labelled containers of one Docker host upstreams, through Ballast's public API.
// It does the I/O for what the package membership decides.
package docker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moby/moby/client"

	"github.com/ballast-lb/ballast/cmd/ballast/internal/cli"
	"github.com/ballast-lb/ballast/cmd/ballast/internal/docker/membership"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/request/hostport"
)

// Config holds the settings of `ballast docker` that other commands do not have.
type Config struct {
	HostAddr string `envconfig:"BALLAST_DOCKER_HOST_ADDR" desc:"the name or IP address at which load balancers reach this Docker host; with it, upstreams are published ports and not containers' own addresses"`
}

// Source follows one Docker host.
type Source struct {
	docker    *client.Client
	dockerURL string
	api       *cli.API
	log       *slog.Logger
	problems  *problems
	// connected is closed once the host's containers have first been read.
	connected     chan struct{}
	markConnected func()
	running       sync.WaitGroup

	mu    sync.Mutex
	host  *membership.Host
	feeds map[string]*feed
	// told holds what has been logged of each container, by its id.
	told map[string][]membership.Notice
}

// New finds Docker as the docker command does. It makes no call.
func New(config Config, api *cli.API, log *slog.Logger) (*Source, error) {
	addr := strings.TrimSpace(config.HostAddr)
	if addr != "" {
		if err := hostport.CheckHost(addr); err != nil {
			return nil, fmt.Errorf("BALLAST_DOCKER_HOST_ADDR is %q: it %w", addr, err)
		}
		if addr = hostport.Host(addr); addr == "0.0.0.0" || addr == "::" {
			return nil, fmt.Errorf("BALLAST_DOCKER_HOST_ADDR is %q: it must be an address that load balancers can call", addr)
		}
	}
	where, err := findEndpoint()
	if err != nil {
		return nil, err
	}
	url, err := where.url()
	if err != nil {
		return nil, err
	}
	docker, err := where.connect(url)
	if err != nil {
		return nil, err
	}
	connected := make(chan struct{})
	return &Source{
		docker: docker, dockerURL: url, api: api, log: log, problems: newProblems(log),
		connected: connected, markConnected: sync.OnceFunc(func() { close(connected) }),
		host: membership.NewHost(addr), feeds: map[string]*feed{}, told: map[string][]membership.Notice{},
	}, nil
}

// Run returns when ctx ends. It leaves the upstreams as they are, so that its own restart costs no call.
func (s *Source) Run(ctx context.Context) error {
	defer s.docker.Close()
	defer s.running.Wait()
	s.running.Go(func() { s.findLeftovers(ctx) })
	for delays := backoff.New(100*time.Millisecond, 2*time.Second); ; {
		began := time.Now()
		err := s.followDocker(ctx)
		s.problems.report(ctx, s.followTask(), err)
		if time.Since(began) > time.Minute {
			delays.Reset()
		}
		if delays.Wait(ctx) != nil {
			return nil // Being stopped is the normal end.
		}
	}
}

func (s *Source) followTask() string { return "follow Docker at " + s.dockerURL }

// Ready returns an error while Docker or Ballast does not answer.
func (s *Source) Ready() error {
	if err := s.problems.first(); err != nil {
		return err
	}
	select {
	case <-s.connected:
		return nil
	default:
		return errors.New("the containers have not been read yet")
	}
}

// findLeftovers wakes each service that has an upstream of this host, since its containers may all have gone while no one watched.
// Listing every service is costly, so it soon becomes rare. The early repeats find what an earlier process had left unfinished.
func (s *Source) findLeftovers(ctx context.Context) {
	select {
	case <-s.connected:
	case <-ctx.Done():
	}
	repeats, retries := backoff.New(pollInterval, 5*time.Minute), newRetries()
	for ctx.Err() == nil {
		states, err := s.api.Services(ctx)
		s.problems.report(ctx, "list Ballast's services", err)
		if err != nil {
			_ = retries.Wait(ctx)
			continue
		}
		s.locked(func() {
			for _, state := range states {
				if slices.ContainsFunc(state.Upstreams, s.host.Owns) {
					s.wake(ctx, state.Service.ID)
				}
			}
		})
		retries.Reset()
		_ = repeats.Wait(ctx)
	}
}

func newRetries() *backoff.Backoff { return backoff.New(100*time.Millisecond, 3*time.Second) }

// wake has a service looked at again. Each has a goroutine of its own, so that none waits for another. The caller holds mu.
func (s *Source) wake(ctx context.Context, serviceID string) {
	if serviceID == "" {
		return
	}
	f := s.feeds[serviceID]
	if f == nil {
		f = newFeed(s, serviceID)
		s.feeds[serviceID] = f
		s.running.Go(func() { f.run(ctx) })
	}
	signal(f.changed)
}

// signal never waits: one signal in the channel stands for any number.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (s *Source) locked(action func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	action()
}

// tell logs the notices that are not among those told.
func tell(log *slog.Logger, notices, told []membership.Notice) (fresh []membership.Notice) {
	for _, notice := range notices {
		if !slices.Contains(told, notice) {
			log.Warn("a container needs attention", "container", notice.Container, "problem", notice.Problem)
			fresh = append(fresh, notice)
		}
	}
	return fresh
}
