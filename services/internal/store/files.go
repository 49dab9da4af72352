package store

import (
	"context"
	"errors"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
)

// Files asks one agent of a group what it has rendered for a service. With no agent there, the error is [ErrNotFound].
func (s *Store) Files(ctx context.Context, group, serviceID string) ([]events.File, error) {
	query, err := s.message(events.FilesSubject(group), events.FilesQuery{ServiceID: serviceID})
	if err != nil {
		return nil, err
	}
	reply, err := s.conn.RequestMsgWithContext(ctx, query)
	if errors.Is(err, nats.ErrNoResponders) {
		return nil, ErrNotFound
	} else if err != nil {
		return nil, err
	}
	var answer events.Files
	if err = decode(query.Subject, reply.Data, &answer); err == nil && answer.Error != "" {
		err = errors.New(answer.Error)
	}
	return answer.Files, err
}

// ServeFiles answers a group's queries for files, until ctx ends.
func (s *Store) ServeFiles(ctx context.Context, group string, files func(serviceID string) []events.File) error {
	return s.subscribe(ctx, events.FilesSubject(group), "agents", func(msg *nats.Msg) {
		var query events.FilesQuery
		err := events.Decode(msg.Data, &query)
		if err == nil {
			err = s.send(msg.Reply, events.Files{Files: files(query.ServiceID)})
		}
		if err != nil {
			_ = s.send(msg.Reply, events.Files{Files: []events.File{}, Error: err.Error()}) // Failing that, the query times out.
		}
	})
}
