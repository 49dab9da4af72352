package record

import (
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Respond builds a response whose message ends with its warnings.
func Respond(requestID string, phase lbr.Phase, message string, warnings []string) lbr.Response {
	response := lbr.Response{RequestID: requestID, State: phase.State(), Phase: phase, Message: message}
	for _, warning := range warnings {
		response = Warn(response, warning)
	}
	return response
}

// Settle builds the final response to a request that ingest answers itself, without the worker.
func Settle(now time.Time, requestID string, phase lbr.Phase, message string, warnings []string) *lbr.Response {
	response := Respond(requestID, phase, message, warnings)
	response.Timeline = []lbr.Step{{Phase: phase, At: now.UTC()}}
	return &response
}

// Warn adds a warning to a response.
func Warn(response lbr.Response, warning string) lbr.Response {
	if !strings.HasSuffix(response.Message, ".") {
		response.Message += "."
	}
	response.Message += " Warning: " + warning + "."
	response.Warnings = append(slices.Clip(response.Warnings), warning)
	return response
}
