package membership

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// mark says which container an upstream stands for. It is stored as the upstream's requestId, so that
// `ballast docker` needs no state of its own. Later releases must go on reading it.
type mark struct {
	host, container, version string
}

const markPrefix = "docker"

func (m mark) String() string {
	return strings.Join([]string{markPrefix, m.host, m.container, m.version}, ":")
}

// markOf returns the zero mark for an upstream that something else has added.
func markOf(upstream lbr.Upstream) mark {
	parts := strings.Split(upstream.RequestID, ":")
	if len(parts) != 4 || parts[0] != markPrefix {
		return mark{}
	}
	return mark{parts[1], parts[2], parts[3]}
}

// IsMarked reports whether `ballast docker` has added the upstream, on any host.
func IsMarked(upstream lbr.Upstream) bool { return markOf(upstream) != mark{} }

// hostID has both the engine's id and the host's name, since cloned machines share the first, and unnamed ones the second.
func hostID(engineID, name string) string {
	readable := func(r rune) rune {
		if r <= ' ' || r > '~' || r == ':' {
			return -1
		}
		return r
	}
	return strings.Map(readable, name) + "-" + digest(engineID, name)
}

// shortID is a container's id as `docker ps` shows it.
func shortID(id string) string { return id[:min(len(id), 12)] }

func digest(parts ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(parts, "\n")))
	return hex.EncodeToString(sum[:6])
}
