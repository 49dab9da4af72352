package picker

// Handle lets a public type hold a [Balancer] that Ballast's other packages can
// get at, and users cannot. That type embeds it, and so gains no exported name.
type Handle struct{ balancer *Balancer }

// NewHandle is the inverse of [Open].
func NewHandle(b *Balancer) Handle { return Handle{b} }

func (h Handle) open() *Balancer { return h.balancer }

// Open returns the balancer of a [Handle], or of a type that embeds one.
func Open(holder interface{ open() *Balancer }) *Balancer { return holder.open() }
