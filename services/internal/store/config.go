package store

import (
	"context"
	"sync"

	"github.com/ballast-lb/ballast/services/internal/record"
)

// The keys of the config bucket, which holds what operators set. Agents never read it.
const (
	groupKeys = "group."
	aliasKeys = "alias."
	keyKeys   = "key."
)

// Group reads a group's settings.
func (s *Store) Group(ctx context.Context, name string) (group record.Group, err error) {
	_, err = s.config.get(ctx, groupKeys+hash(name), &group)
	return group, err
}

// Groups reads the settings of every group that has some, by name.
func (s *Store) Groups(ctx context.Context) ([]record.Group, error) {
	all, err := list[record.Group](ctx, s, s.config, groupKeys+"*")
	return latest(all, func(group record.Group) string { return group.Name }), err
}

// FollowGroups reads every group's settings, and then each change.
func (s *Store) FollowGroups(ctx context.Context) (*Feed[Stored[record.Group]], error) {
	return followKeys[record.Group](ctx, s, s.config, groupKeys+"*", 1)
}

// SaveGroup writes a group's settings.
func (s *Store) SaveGroup(ctx context.Context, group record.Group) error {
	_, err := s.put(ctx, s.config, groupKeys+hash(group.Name), group)
	return err
}

// Alias reads an alias. Every request asks about its groups, so those that come together share their reads.
func (s *Store) Alias(ctx context.Context, name string) (record.Alias, error) {
	reads, _, err := s.aliasReads.send(ctx, name)
	if err != nil {
		return record.Alias{}, err
	}
	return reads[name].alias, reads[name].err
}

type aliasRead struct {
	alias record.Alias
	err   error
}

func (s *Store) readAliases(ctx context.Context, names []string) (map[string]*aliasRead, error) {
	reads := map[string]*aliasRead{}
	var reading sync.WaitGroup
	for _, name := range names {
		if reads[name] == nil {
			read := &aliasRead{}
			reads[name] = read
			reading.Go(func() { _, read.err = s.config.get(ctx, aliasKeys+hash(name), &read.alias) })
		}
	}
	reading.Wait()
	return reads, ctx.Err()
}

// Aliases reads every alias, by name.
func (s *Store) Aliases(ctx context.Context) ([]record.Alias, error) {
	all, err := list[record.Alias](ctx, s, s.config, aliasKeys+"*")
	return latest(all, func(alias record.Alias) string { return alias.Name }), err
}

// SaveAlias writes an alias.
func (s *Store) SaveAlias(ctx context.Context, alias record.Alias) error {
	_, err := s.put(ctx, s.config, aliasKeys+hash(alias.Name), alias)
	return err
}

// DeleteAlias removes an alias, if there is one.
func (s *Store) DeleteAlias(ctx context.Context, name string) error {
	_, err := s.deliver(ctx, s.config.marker(aliasKeys+hash(name)))
	return err
}

// Key reads an API key by its hash.
func (s *Store) Key(ctx context.Context, keyHash string) (key record.Key, err error) {
	_, err = s.config.get(ctx, keyKeys+hash(keyHash), &key)
	return key, err
}

// Keys reads every API key.
func (s *Store) Keys(ctx context.Context) ([]record.Key, error) {
	all, err := list[record.Key](ctx, s, s.config, keyKeys+"*")
	return latest(all, func(key record.Key) string { return key.Hash }), err
}

// SaveKey writes an API key.
func (s *Store) SaveKey(ctx context.Context, key record.Key) error {
	_, err := s.put(ctx, s.config, keyKeys+hash(key.Hash), key)
	return err
}

// FollowKeys reads every API key, and then each change.
func (s *Store) FollowKeys(ctx context.Context) (*Feed[Stored[record.Key]], error) {
	return followKeys[record.Key](ctx, s, s.config, keyKeys+"*", 1)
}
