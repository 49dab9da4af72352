package haproxy

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
)

// shards spreads the services over 256 files, by a hash of their ids.
//
// With one file, each change would rewrite every service. With one file for each service, HAProxy could not reload
// beyond about 2,000: it passes their names in one environment variable when it calls exec.
type shards map[shard]renderedServices

type shard byte

func shardOf(id string) shard { return shard(sha256.Sum256([]byte(id))[0]) }

func (s shard) file() string { return fmt.Sprintf("services-%02x.cfg", byte(s)) }

// put stores a service, or removes it if s is nil.
func (all shards) put(id string, s *renderedService) {
	shard := shardOf(id)
	if all[shard] == nil {
		all[shard] = renderedServices{}
	}
	all[shard].Put(id, s)
}

// after returns the shards that a change touches, each with the services that it will hold, in order.
func (all shards) after(changed renderedServices) map[shard][]*renderedService {
	touched := shards{}
	for id, s := range changed {
		shard := shardOf(id)
		if touched[shard] == nil {
			touched[shard] = renderedServices{}
		}
		touched[shard][id] = s
	}
	result := make(map[shard][]*renderedService, len(touched))
	for shard, change := range touched {
		result[shard] = slices.SortedFunc(maps.Values(all[shard].With(change)), func(a, b *renderedService) int { return strings.Compare(a.ID(), b.ID()) })
	}
	return result
}

// edit returns the files that a change alters. Each is its own owner, under a name that no service has.
func (all shards) edit(changed renderedServices) fileset.Edit {
	edit := fileset.Edit{}
	for shard, held := range all.after(changed) {
		var text strings.Builder
		for _, s := range held {
			text.WriteString(s.text)
		}
		owner := "the file " + shard.file()
		edit[owner] = nil
		if len(held) > 0 {
			edit[owner] = fileset.Files{shard.file(): text.String()}
		}
	}
	return edit
}

var placePattern = regexp.MustCompile(`/services-([\da-f]{2})\.cfg:(\d+)`)

// blame sets a refusal's service to the first changed one whose lines HAProxy's alerts mention, or to none.
func (all shards) blame(err error, changed renderedServices) {
	refusal, ok := errors.AsType[*driver.Error](err)
	if !ok {
		return
	}
	refusal.ServiceID = ""
	after := all.after(changed)
	for _, place := range placePattern.FindAllStringSubmatch(alerts(refusal.Err.Error()), -1) {
		number, _ := strconv.ParseUint(place[1], 16, 8)
		line, _ := strconv.Atoi(place[2])
		if id := serviceAt(after[shard(number)], line); changed[id] != nil {
			refusal.ServiceID = id
			return
		}
	}
}

// serviceAt returns the id of the service at a line of a shard's file.
func serviceAt(held []*renderedService, line int) string {
	for _, s := range held {
		line -= strings.Count(s.text, "\n")
		if line <= 0 {
			return s.ID()
		}
	}
	return ""
}
