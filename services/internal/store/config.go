package store

import (
	"context"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// The keys of the config bucket.
const (
	groupKeys = "group."
	aliasKeys = "alias."
	keyKeys   = "key."
)

// Config stores what operators set: groups' settings, aliases and API keys. Agents never read it.
type Config struct {
	bucket     jskv.Bucket
	aliasReads *jskv.Batcher[string, map[string]*aliasRead]
}

func newConfig(client *jskv.Client) *Config {
	c := &Config{bucket: client.DeclareBucket("BALLAST_CONFIG", jetstream.StreamConfig{})}
	c.aliasReads = jskv.NewBatcher(func(string) float64 { return 0 }, c.readAliases)
	return c
}

// Group reads a group's settings.
func (c *Config) Group(ctx context.Context, name string) (group record.Group, err error) {
	_, err = c.bucket.Get(ctx, groupKeys+jskv.Hash(name), &group)
	return group, err
}

// Groups reads the settings of every group that has some, by name.
func (c *Config) Groups(ctx context.Context) ([]record.Group, error) {
	return jskv.List(ctx, c.bucket, groupKeys+"*", func(group record.Group) string { return group.Name })
}

// WatchGroups reads every group's settings, and then each change.
func (c *Config) WatchGroups(ctx context.Context) (*jskv.Watcher[jskv.Entry[record.Group]], error) {
	return jskv.Watch(ctx, c.bucket.Stream, jskv.Filter{Match: groupKeys + "*"}, jskv.ParseEntry[record.Group])
}

// SaveGroup writes a group's settings.
func (c *Config) SaveGroup(ctx context.Context, group record.Group) error {
	_, err := c.bucket.Put(ctx, groupKeys+jskv.Hash(group.Name), group)
	return err
}

// Alias reads an alias. Every request looks up its groups here, so concurrent calls share their reads.
func (c *Config) Alias(ctx context.Context, name string) (record.Alias, error) {
	reads, _, err := c.aliasReads.Do(ctx, name)
	if err != nil {
		return record.Alias{}, err
	}
	return reads[name].alias, reads[name].err
}

type aliasRead struct {
	alias record.Alias
	err   error
}

func (c *Config) readAliases(ctx context.Context, names []string) (map[string]*aliasRead, error) {
	reads := map[string]*aliasRead{}
	var reading sync.WaitGroup
	for _, name := range names {
		if reads[name] == nil {
			read := &aliasRead{}
			reads[name] = read
			reading.Go(func() { _, read.err = c.bucket.Get(ctx, aliasKeys+jskv.Hash(name), &read.alias) })
		}
	}
	reading.Wait()
	return reads, ctx.Err()
}

// Aliases reads every alias, by name.
func (c *Config) Aliases(ctx context.Context) ([]record.Alias, error) {
	return jskv.List(ctx, c.bucket, aliasKeys+"*", func(alias record.Alias) string { return alias.Name })
}

// SaveAlias writes an alias.
func (c *Config) SaveAlias(ctx context.Context, alias record.Alias) error {
	_, err := c.bucket.Put(ctx, aliasKeys+jskv.Hash(alias.Name), alias)
	return err
}

// DeleteAlias removes an alias, if there is one.
func (c *Config) DeleteAlias(ctx context.Context, name string) error {
	return c.bucket.Delete(ctx, aliasKeys+jskv.Hash(name))
}

// EraseDeletedAliases removes the tombstones of the aliases that were deleted before a time.
func (c *Config) EraseDeletedAliases(ctx context.Context, before time.Time) error {
	var old []jskv.Message
	err := jskv.Scan(ctx, c.bucket.Stream, jskv.Filter{Match: aliasKeys + "*", HeadersOnly: true}, raw, func(msg jskv.Message) {
		if msg.Deleted && msg.Time.Before(before) {
			old = append(old, msg)
		}
	})
	if err != nil {
		return err
	}
	return jskv.EraseEach(ctx, old, func(ctx context.Context, msg jskv.Message) error { return c.bucket.Erase(ctx, msg.Key, msg.Sequence) })
}

// Key reads an API key by its hash.
func (c *Config) Key(ctx context.Context, keyHash string) (key jskv.Entry[record.Key], err error) {
	msg, err := c.bucket.Get(ctx, keyKeys+jskv.Hash(keyHash), &key.Value)
	key.Sequence, key.Time = msg.Sequence, msg.Time
	return key, err
}

// Keys reads every API key.
func (c *Config) Keys(ctx context.Context) ([]record.Key, error) {
	return jskv.List(ctx, c.bucket, keyKeys+"*", func(key record.Key) string { return key.Hash })
}

// SaveKey writes an API key.
func (c *Config) SaveKey(ctx context.Context, key record.Key) error {
	_, err := c.bucket.Put(ctx, keyKeys+jskv.Hash(key.Hash), key)
	return err
}

// WatchKeys reads every API key, and then each change.
func (c *Config) WatchKeys(ctx context.Context) (*jskv.Watcher[jskv.Entry[record.Key]], error) {
	return jskv.Watch(ctx, c.bucket.Stream, jskv.Filter{Match: keyKeys + "*"}, jskv.ParseEntry[record.Key])
}
