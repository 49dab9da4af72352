package haproxy

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
)

// shelves spreads the sites over 256 files, by a hash of their ids.
//
// With one file, each change would rewrite every service. With a file a service,
// HAProxy could not reload past about 2,000: it keeps their names in one
// environment variable, and executes itself anew.
type shelves map[shelf]sites

type shelf byte

func shelfOf(id string) shelf { return shelf(sha256.Sum256([]byte(id))[0]) }

func (s shelf) file() string { return fmt.Sprintf("services-%02x.cfg", byte(s)) }

// put stores a site, or removes it if that is nil.
func (all shelves) put(id string, s *site) {
	shelf := shelfOf(id)
	if all[shelf] == nil {
		all[shelf] = sites{}
	}
	if all[shelf][id] = s; s == nil {
		delete(all[shelf], id)
	}
}

// after returns the shelves that a change touches, each with the sites that it will hold, in order.
func (all shelves) after(changed sites) map[shelf][]*site {
	touched := shelves{}
	for id, s := range changed {
		shelf := shelfOf(id)
		if touched[shelf] == nil {
			touched[shelf] = sites{}
		}
		touched[shelf][id] = s
	}
	result := make(map[shelf][]*site, len(touched))
	for shelf, change := range touched {
		result[shelf] = all[shelf].with(change)
		slices.SortFunc(result[shelf], func(a, b *site) int { return strings.Compare(a.id(), b.id()) })
	}
	return result
}

// edit returns the files that a change alters. Each is its own owner, under a name that no service has.
func (all shelves) edit(changed sites) fileset.Edit {
	edit := fileset.Edit{}
	for shelf, held := range all.after(changed) {
		var text strings.Builder
		for _, s := range held {
			text.WriteString(s.text)
		}
		owner := "the file " + shelf.file()
		if edit[owner] = nil; len(held) > 0 {
			edit[owner] = fileset.Files{shelf.file(): text.String()}
		}
	}
	return edit
}

var placePattern = regexp.MustCompile(`/services-([\da-f]{2})\.cfg:(\d+)`)

// blame makes a refusal name the changed service whose lines HAProxy complains of first, or none.
func (all shelves) blame(err error, changed sites) {
	refusal, ok := errors.AsType[*driver.Error](err)
	if !ok {
		return
	}
	refusal.ServiceID = ""
	after := all.after(changed)
	for _, place := range placePattern.FindAllStringSubmatch(alerts(refusal.Err.Error()), -1) {
		number, _ := strconv.ParseUint(place[1], 16, 8)
		line, _ := strconv.Atoi(place[2])
		if id := siteAt(after[shelf(number)], line); changed[id] != nil {
			refusal.ServiceID = id
			return
		}
	}
}

// siteAt returns the id of the site that has a line of a shelf's file.
func siteAt(held []*site, line int) string {
	for _, s := range held {
		if line -= strings.Count(s.text, "\n"); line <= 0 {
			return s.id()
		}
	}
	return ""
}
