// Package code identifies the warnings and errors in the API's answers that a client acts on.
package code

import "slices"

// Code identifies a warning or an error. Its value is the text that is sent and stored.
// Stored responses and clients of earlier releases have only that text, so it must never change.
type Code string

const (
	// DefinitionIgnored warns that a request carried a service definition and did not set it.
	DefinitionIgnored Code = "the request's service definition differs from the stored one, which stays"
	// NotReloaded is an agent's warning that its proxy still serves the state from before the change.
	NotReloaded Code = "the change is stored but not live, because of noReload: it takes effect at the next reload"
	// UnknownRoute is the error of a 404 for a path that the API does not have.
	UnknownRoute Code = "there is no such route; /schemas/openapi.yaml lists those there are"
)

// In reports whether one of the warnings or error messages has this code.
func (c Code) In(messages ...string) bool { return slices.Contains(messages, string(c)) }
