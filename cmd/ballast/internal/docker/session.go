package docker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/moby/moby/api/types/events"
	"github.com/moby/moby/client"

	"github.com/ballast-lb/ballast/cmd/ballast/internal/docker/membership"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
)

const (
	dockerTimeout       = 10 * time.Second
	parallelInspections = 16
	// listInterval bounds how long a change that has no event goes unseen.
	listInterval = 30 * time.Second
	// inspectionWait is how long containers that Docker is slow to describe may hold up the others at the start.
	inspectionWait = 2 * time.Second
)

// eventKinds holds the events that are asked for. Those with no kind only cause an inspection.
var eventKinds = map[events.Action]membership.EventKind{
	events.ActionStart: membership.Started, events.ActionKill: membership.Signaled, events.ActionDie: membership.Died,
	events.ActionPause:                 membership.Paused,
	events.ActionHealthStatusUnhealthy: membership.TurnedUnhealthy, events.ActionDisconnect: membership.Disconnected,
	events.ActionUnPause: 0, events.ActionHealthStatus: 0, events.ActionConnect: 0,
	events.ActionRename: 0, events.ActionUpdate: 0, events.ActionDestroy: 0,
}

// session is one connection to Docker's events.
type session struct {
	*Source
	// lifetime is that of the source, since a service's feed outlasts the session.
	lifetime context.Context
	tasks    sync.WaitGroup
	slots    chan struct{}
	// inspections is guarded by the source's mu.
	inspections map[string]*inspection
}

// inspection is one that has not ended.
type inspection struct {
	// outdated is set if an event has come since Docker was asked.
	outdated bool
	done     chan struct{}
}

// followDocker returns why the connection has ended.
func (s *Source) followDocker(lifetime context.Context) error {
	ctx, cancel := context.WithCancel(lifetime)
	n := &session{Source: s, lifetime: lifetime, slots: make(chan struct{}, parallelInspections), inspections: map[string]*inspection{}}
	defer func() {
		cancel()
		n.tasks.Wait()
		s.locked(func() { s.host.SetConnected(false) })
	}()
	now, err := n.identify(ctx)
	if err != nil {
		return err
	}
	if err := n.readPastSignals(ctx, now); err != nil {
		return err
	}
	filters := client.Filters{}.Add("type", string(events.ContainerEventType), string(events.NetworkEventType))
	for action := range eventKinds {
		filters.Add("event", string(action))
	}
	stream := s.docker.Events(ctx, client.EventsListOptions{Since: now, Filters: filters})
	n.tasks.Go(func() { n.keepListing(ctx) })
	err = readEvents(stream, func(message events.Message) {
		s.locked(func() {
			if id := n.observe(message); id != "" {
				n.refresh(ctx, id)
			}
		})
	})
	return fmt.Errorf("its events have ended: %w", err)
}

// identify returns the time on Docker's clock.
func (n *session) identify(ctx context.Context) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, dockerTimeout)
	defer cancel()
	result, err := n.docker.Info(ctx, client.InfoOptions{})
	if err != nil {
		return "", err
	}
	info := result.Info
	now, err := time.Parse(time.RFC3339Nano, info.SystemTime)
	if err != nil || info.ID == "" {
		return "", errors.New("its /info does not have the engine's id and time")
	}
	n.locked(func() { n.host.Identify(info.ID, info.Name, time.Now(), now) })
	return info.SystemTime, nil
}

// readPastSignals finds the containers that were told to stop while no one watched, among the events that Docker still has.
// It keeps only the last 256, so a container's start shows that none of its signals has been dropped.
func (n *session) readPastSignals(ctx context.Context, until string) error {
	ctx, cancel := context.WithTimeout(ctx, dockerTimeout)
	defer cancel()
	filters := client.Filters{}.Add("type", string(events.ContainerEventType)).Add("event", string(events.ActionStart), string(events.ActionKill))
	// Docker takes a time of 0 to mean no past events.
	stream := n.docker.Events(ctx, client.EventsListOptions{Since: "1", Until: until, Filters: filters})
	if err := readEvents(stream, func(message events.Message) { n.locked(func() { n.observe(message) }) }); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func readEvents(stream client.EventsResult, handle func(events.Message)) error {
	for {
		select {
		case message := <-stream.Messages:
			handle(message)
		case err := <-stream.Err:
			return err
		}
	}
}

// observe returns the id of the event's container, if it is a labelled one. The caller holds mu.
// An event takes effect before any inspection, for which Docker may keep a caller waiting while the container stops.
func (n *session) observe(message events.Message) string {
	attributes := message.Actor.Attributes
	event := membership.Event{Kind: eventKinds[message.Action], Container: message.Actor.ID, At: time.Unix(0, message.TimeNano), Signal: attributes["signal"]}
	if message.Type == events.NetworkEventType {
		event.Container, event.Network, attributes = attributes["container"], attributes["name"], nil
	}
	// The attributes of a container's event include its labels.
	if !n.host.Track(event.Container, attributes) {
		return ""
	}
	if event.Kind != 0 {
		n.host.Observe(event)
		n.wake(n.lifetime, n.host.ServiceOf(event.Container))
	}
	return event.Container
}

func (n *session) keepListing(ctx context.Context) {
	for retries, first := newRetries(), true; ctx.Err() == nil; {
		err := n.list(ctx)
		n.problems.report(ctx, "list Docker's containers", err)
		if err != nil {
			_ = retries.Wait(ctx)
			continue
		}
		if first && ctx.Err() == nil {
			first = false
			n.begin(ctx)
		}
		retries.Reset()
		_ = backoff.Sleep(ctx, listInterval)
	}
}

// begin lets containers join, and counts those that Docker has not listed as gone.
func (n *session) begin(ctx context.Context) {
	n.locked(func() {
		n.host.SetConnected(true)
		for _, id := range n.host.IDs() {
			n.wake(n.lifetime, n.host.ServiceOf(id))
		}
		for id := range n.feeds {
			n.wake(n.lifetime, id)
		}
	})
	n.problems.report(ctx, n.followTask(), nil)
	n.log.Info("following Docker", "host", n.dockerURL)
	n.markConnected()
}

// list inspects every labelled container, and every one that was known before. So a listing alone never removes one.
func (n *session) list(ctx context.Context) error {
	listing, cancel := context.WithTimeout(ctx, dockerTimeout)
	defer cancel()
	// A filter by label would hide the containers whose ballast.service is misspelt.
	result, err := n.docker.ContainerList(listing, client.ContainerListOptions{All: true})
	if err != nil {
		return err
	}
	var started []*inspection
	n.locked(func() {
		for _, listed := range result.Items {
			n.host.Track(listed.ID, listed.Labels)
		}
		for _, id := range n.host.IDs() {
			started = append(started, n.refresh(ctx, id))
		}
	})
	waiting, stop := context.WithTimeout(ctx, inspectionWait)
	defer stop()
	for _, i := range started {
		select {
		case <-i.done:
		case <-waiting.Done():
		}
	}
	return nil
}

// refresh has a container inspected in the background, until that works. The caller holds mu.
func (n *session) refresh(ctx context.Context, id string) *inspection {
	if i := n.inspections[id]; i != nil {
		i.outdated = true
		return i
	}
	i := &inspection{done: make(chan struct{})}
	n.inspections[id] = i
	n.tasks.Go(func() {
		defer close(i.done)
		for retries, settled := newRetries(), false; !settled; {
			n.slots <- struct{}{}
			n.locked(func() { i.outdated = false })
			state, err := inspect(ctx, n.docker, id)
			<-n.slots
			n.problems.report(ctx, "inspect the container "+id, err)
			if err == nil {
				n.locked(func() { settled = n.record(id, state) })
			} else if retries.Wait(ctx) != nil {
				n.problems.report(ctx, "inspect the container "+id, nil)
				return
			}
		}
	})
	return i
}

// record takes nil for a container that does not exist, and reports whether the state was still current. The caller holds mu.
func (n *session) record(id string, state *membership.Container) bool {
	if n.inspections[id].outdated {
		return false
	}
	delete(n.inspections, id)
	n.wake(n.lifetime, n.host.ServiceOf(id))
	if state == nil {
		n.host.Forget(id)
		delete(n.told, id)
		return true
	}
	n.host.Inspected(*state)
	n.told[id] = append(n.told[id], tell(n.log, n.host.Notices(time.Now(), id), n.told[id])...)
	return true
}
