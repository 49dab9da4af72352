package builtin

import (
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

func isGRPC(header http.Header) bool {
	rest, ok := strings.CutPrefix(header.Get("Content-Type"), "application/grpc")
	// gRPC-Web has its status in the body.
	return ok && !strings.HasPrefix(rest, "-")
}

// grpcStatusOf returns the status in an answer's header or, once its body has been read, in its trailers.
func grpcStatusOf(response *http.Response) (code int, ok bool) {
	for _, fields := range []http.Header{response.Header, response.Trailer} {
		if code, err := strconv.Atoi(fields.Get("Grpc-Status")); err == nil {
			return code, true
		}
	}
	return 0, false
}

// grpcOutcome judges a gRPC call whose answer has ended, with this error if it was cut short.
func grpcOutcome(response *http.Response, messageCame, clientLeft bool, err error) health.Outcome {
	outcome := health.Failure
	switch code, ok := grpcStatusOf(response); {
	case ok:
		outcome = health.OutcomeOfGRPC(code)
	case clientLeft:
		outcome = health.Abandoned
	case errors.Is(err, errSilent):
		outcome = health.Timeout
	}
	// Leaving, or a time with no news, is how a sound stream often ends.
	if messageCame && (outcome == health.Abandoned || outcome == health.Timeout) {
		return health.Success
	}
	return outcome
}
