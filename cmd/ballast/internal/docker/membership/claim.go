package membership

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Claim is what a service tells the host's other services of its routes. The zero value gives them up.
//
// Ballast frees a service's routes with its last upstream. Without claims, a container that crashed once
// would lose them for good to any other that waits for them.
type Claim struct {
	service lbr.Service
	// hasUpstreams is set while the service owns the routes in Ballast.
	hasUpstreams bool
	// offerEnds is zero while a container needs the routes. Otherwise another service may replace this one until then.
	offerEnds time.Time
}

func (c Claim) isOffer() bool { return !c.offerEnds.IsZero() }

// hasLapsed keeps a service from being replaced on a state that was read long ago.
func (c Claim) hasLapsed(now time.Time) bool { return c.isOffer() && !now.Before(c.offerEnds) }

// SetClaim records a service's claim, and reports whether another service may now have its routes.
func (h *Host) SetClaim(serviceID string, claim Claim) (released bool) {
	before, existed := h.claims[serviceID]
	switch {
	case claim.service.ID == "":
		delete(h.claims, serviceID)
		return existed
	case claim.hasUpstreams:
		// A route has one claim at most, so two services never wait for each other.
		maps.DeleteFunc(h.claims, func(_ string, other Claim) bool { return shareRoute(other.service, claim.service) })
	case !existed:
		return false
	}
	h.claims[serviceID] = claim
	return claim.isOffer() && !before.isOffer()
}

func shareRoute(a, b lbr.Service) bool {
	share := func(these, those []string) bool {
		return slices.ContainsFunc(these, func(one string) bool { return slices.Contains(those, one) })
	}
	return a.BasePath == b.BasePath && share(a.Groups, b.Groups) && (len(a.Domains)+len(b.Domains) == 0 || share(a.Domains, b.Domains))
}

// claim returns the service's claim. The removal of the last upstreams waits while that is
// an offer, so that a service that is renamed never answers 503.
func (s *Service) claim(now time.Time, view View, stored Stored, diff difference, d *Decision) Claim {
	claim := Claim{service: stored.Service, hasUpstreams: len(stored.Upstreams) > 0}
	needsRoutes := func(m member) bool {
		return m.status != stopping && m.status != stopped && shareRoute(m.labels.service, stored.Service)
	}
	if slices.ContainsFunc(view.members, needsRoutes) {
		s.offerEnds = time.Time{}
		return claim
	}
	isWanted := slices.ContainsFunc(view.others, func(other lbr.Service) bool { return shareRoute(other, stored.Service) })
	isOver := claim.hasUpstreams && len(diff.staying)+len(diff.unlisted) == 0
	// A replacement deletes the service, so it must have nothing that labels cannot bring back.
	if !isWanted || !isOver || !hasOnlyLabels(stored.Service) {
		s.offerEnds = time.Time{}
		return Claim{}
	}
	if s.offerEnds.IsZero() {
		s.offerEnds = now.Add(handoverTime)
	}
	if claim.offerEnds = s.offerEnds; claim.hasLapsed(now) {
		return Claim{}
	}
	d.wakeAt(s.offerEnds)
	return claim
}

// claimOn returns the service that a definition would replace, if any, or else why it must wait.
func (v View) claimOn(definition lbr.Service) (replaced, problem string) {
	for _, claim := range v.claims {
		switch {
		case !shareRoute(claim.service, definition):
		case !claim.isOffer():
			return "", fmt.Sprintf("it waits, since the service %s has the path %s. It takes over when the last container of that service is told to stop. "+
				"To run both, give one another %s or %s", claim.service.ID, definition.BasePath, pathLabel, domainsLabel)
		default:
			replaced = claim.service.ID
		}
	}
	return replaced, ""
}
