// Package limit holds the bounds on what Ballast takes in.
package limit

// The bounds that users meet. Each is stated in docs/requests.md.
const (
	IDBytes        = 512
	GroupNameBytes = 128
	PathBytes      = 1024
	BodyBytes      = 4 << 20
	Nesting        = 64
	Upstreams      = 10_000
	Unfinished     = 100_000
	// Routes keeps a hand-over, which touches three sets of locks, inside the
	// 1,000 messages of one atomic batch.
	Routes = 300
)
