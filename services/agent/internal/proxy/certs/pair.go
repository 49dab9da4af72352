package certs

import (
	"crypto/sha256"
	"slices"
	"time"
)

// removalDelay is how long both files of a pair must be gone, so that a folder can be emptied and filled again.
const removalDelay = 5 * time.Second

// files is what one look at the folder found of a pair.
type files struct {
	chain, key []byte
	// err says why either could not be read.
	err error
}

// pair is what is known of one name in the folder. Its methods do no I/O.
type pair struct {
	// serving is the last good version, or nil.
	serving *Certificate
	// problem says what is wrong with the files, or is nil.
	problem error
	// seen is when either file was last in the folder.
	seen time.Time

	// parsed and parseErr are of the files whose hash is digest. Parsing a key costs far more than reading it.
	digest   [sha256.Size]byte
	parsed   *Certificate
	parseErr error
}

// update takes the files up, unless they are worse than what is being served.
func (p *pair) update(name string, found files, now time.Time) {
	p.seen = now
	if p.problem = found.err; p.problem != nil {
		return
	}
	if digest := sha256.Sum256(slices.Concat(found.chain, []byte{0}, found.key)); digest != p.digest {
		p.digest = digest
		p.parsed, p.parseErr = Parse(name, found.chain, found.key)
		if p.parsed != nil && p.serving != nil && slices.Equal(p.parsed.PEM(), p.serving.PEM()) {
			p.parsed = p.serving
		}
	}
	if p.problem = p.parseErr; p.problem != nil {
		return
	}
	// A client may accept a certificate that is out of date, and none can do without one.
	if p.problem = p.parsed.checkValid(now); p.problem == nil || p.serving == nil || p.serving.checkValid(now) != nil {
		p.serving = p.parsed
	}
}

// removed reports whether the pair's files have been gone for long enough.
func (p *pair) removed(now time.Time) bool { return now.Sub(p.seen) >= removalDelay }
