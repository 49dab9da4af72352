// Package lbr is the model of a load balancer request (LBR) and its response.
// Its JSON form is the one that Singularity and Baragon speak.
//
// Later releases may add fields to any struct here, so name the fields in a literal.
package lbr

// Action says what a request does to its service.
type Action string

// The actions. A blank action means [Update].
const (
	// Update creates the service, or changes its definition and upstreams.
	Update Action = "UPDATE"
	// Delete removes the service and frees its routes.
	Delete Action = "DELETE"
	// Reload makes the service's proxies check and reload their configuration.
	Reload Action = "RELOAD"
)

// Request asks for one change to one service.
type Request struct {
	// ID is chosen by the caller. Sending it again returns the first answer.
	ID string `json:"loadBalancerRequestId"`
	// Service is the whole definition. It replaces the stored one.
	Service Service `json:"loadBalancerService"`

	// AddUpstreams wins over RemoveUpstreams when both name an upstream.
	AddUpstreams    []Upstream `json:"addUpstreams"`
	RemoveUpstreams []Upstream `json:"removeUpstreams"`
	// ReplaceUpstreams, unless empty, becomes the service's whole set.
	ReplaceUpstreams []Upstream `json:"replaceUpstreams"`

	// DrainHost takes every upstream on a host out of service, and UndrainHost puts them back. A request with
	// either has no lists of upstreams, and needs no more of the service than its id.
	DrainHost   string `json:"drainHost,omitempty"`
	UndrainHost string `json:"undrainHost,omitempty"`
	// Force lets DrainHost take a service's last upstreams.
	Force bool `json:"force,omitempty"`

	// ReplaceServiceID names a service that this one takes over from, in one step.
	ReplaceServiceID string `json:"replaceServiceId,omitempty"`
	Action           Action `json:"action,omitempty"`

	// NoValidate skips the proxy's configuration check.
	NoValidate bool `json:"noValidate"`
	// NoReload writes the proxy's files and leaves the reload to a later request.
	NoReload bool `json:"noReload"`
	// NoRollout applies the request at once, even if the service has a [Rollout]. Its [HealthCheck] still applies.
	NoRollout bool `json:"noRollout,omitempty"`
	// UpstreamUpdateOnly keeps the stored definition, if there is one.
	UpstreamUpdateOnly bool `json:"upstreamUpdateOnly"`
	// NoDuplicateUpstreams refuses an address that another service has.
	NoDuplicateUpstreams bool `json:"noDuplicateUpstreams"`
	// PurgeCache is kept and echoed. It has no effect.
	PurgeCache bool `json:"purgeCache,omitempty"`
}

// OnlyRemoves reports whether the request does nothing but take upstreams away.
// Such a request applies to the stored definition, whatever definition it carries.
func (r *Request) OnlyRemoves() bool {
	return (r.Action == Update || r.Action == "") &&
		len(r.RemoveUpstreams) > 0 &&
		len(r.AddUpstreams) == 0 &&
		len(r.ReplaceUpstreams) == 0 &&
		r.ReplaceServiceID == ""
}
