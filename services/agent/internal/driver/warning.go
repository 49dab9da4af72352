package driver

import "github.com/ballast-lb/ballast/internal/request/code"

// Warning is something that a driver ignored or could not confirm in a change that succeeded.
type Warning struct {
	// Code is for logic in the agent. It is neither stored nor sent.
	Code WarningCode
	// Text is for users, who read it after the agent's name and a colon. Reports carry only the text.
	Text string
}

// Warnings is by service id.
type Warnings map[string][]Warning

// WarningCode is the kind of a [Warning].
type WarningCode int

const (
	// WarnIgnored means that an option or a flag has no effect on this driver.
	WarnIgnored WarningCode = iota + 1
	// WarnNotReloaded means that the change is stored, and is not live until the next reload.
	WarnNotReloaded
	// WarnUnconfirmed means that the driver cannot see whether the change is live.
	WarnUnconfirmed
	// WarnStaleAddress means that a host name does not resolve, and its last address is used.
	WarnStaleAddress
)

// NotReloaded is the warning for a change that was stored and, because of SkipReload, not loaded.
var NotReloaded = Warning{WarnNotReloaded, string(code.NotReloaded)}
