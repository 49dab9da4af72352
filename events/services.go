package events

import "github.com/ballast-lb/ballast/pkg/lbr"

// ServicesCall takes no data or, for a later page, the [ServicesPage.Next] of the one before. It answers with a [ServicesPage].
const ServicesCall = callsPrefix + "services"

// ServicesPage is a part of the list of services, since the whole may not fit in a message.
// A service that changes during the listing comes again, and then the later page holds.
type ServicesPage struct {
	Services []lbr.ServiceState `json:"services"`
	// Deleted holds the ids of services that an earlier page may have had, and that no longer exist.
	Deleted []string `json:"deleted,omitempty"`
	// Next is empty on the last page.
	Next string `json:"next,omitempty"`
}

// EventType implements [Payload].
func (ServicesPage) EventType() string { return "ballast.services.page.v1" }
