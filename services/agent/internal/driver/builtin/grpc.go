package builtin

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http2"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

func isGRPC(header http.Header) bool {
	rest, ok := strings.CutPrefix(header.Get("Content-Type"), "application/grpc")
	// gRPC-Web has its status in the body.
	return ok && !strings.HasPrefix(rest, "-")
}

// sendGRPC is sendH2C, but gives a status to a call that its node ends without one.
func (a *attempt) sendGRPC(request *http.Request, pool *h2cPool) (*http.Response, error) {
	a.grpc = true
	stream := &grpcStream{attempt: a, began: time.Now(), timeout: request.Header.Get("Grpc-Timeout")}
	response, err := a.sendH2C(request, pool)
	switch {
	case isCancel(err):
		header := stream.statusAfter(err)
		header.Set("Content-Type", "application/grpc")
		return &http.Response{StatusCode: http.StatusOK, Header: header, Body: http.NoBody}, nil
	case err == nil && response.StatusCode == http.StatusOK:
		stream.ReadCloser, stream.response = response.Body, response
		response.Body = stream
	}
	return response, err
}

// grpcStream is the body of a gRPC answer. If the node breaks off, it ends with a status. All that Go's server could
// do otherwise is a reset, which clients report as INTERNAL and do not recover from.
type grpcStream struct {
	io.ReadCloser
	attempt  *attempt
	response *http.Response
	began    time.Time
	timeout  string
}

func (s *grpcStream) Read(p []byte) (int, error) {
	n, err := s.ReadCloser.Read(p)
	if err == nil || errors.Is(err, io.EOF) {
		return n, err
	}
	if cause := context.Cause(s.attempt.ctx); cause != nil && !errors.Is(cause, errSilent) {
		return n, err // The client has ended the call.
	}
	s.response.Trailer = s.statusAfter(err)
	return n, io.EOF
}

func (s *grpcStream) statusAfter(err error) http.Header {
	code, message := health.GRPCUnavailable, "the upstream broke off"
	switch timeout, limited := parseGRPCTimeout(s.timeout); {
	case errors.Is(err, errSilent):
		message = errSilent.Error()
	case isCancel(err) && limited && time.Since(s.began) >= timeout:
		code, message = health.GRPCDeadlineExceeded, "the deadline passed at the upstream"
	case isCancel(err):
		code, message = health.GRPCCanceled, "the upstream cancelled the call"
	}
	return http.Header{"Grpc-Status": {strconv.Itoa(code)}, "Grpc-Message": {message}}
}

// isCancel reports whether a node has cancelled a stream, as gRPC servers do when the caller's deadline passes.
func isCancel(err error) bool {
	reset, ok := errors.AsType[http2.StreamError](err)
	return ok && reset.Code == http2.ErrCodeCancel
}

var grpcTimeUnits = strings.NewReplacer("H", "h", "M", "m", "S", "s", "m", "ms", "u", "us", "n", "ns")

func parseGRPCTimeout(field string) (timeout time.Duration, ok bool) {
	timeout, err := time.ParseDuration(grpcTimeUnits.Replace(field))
	return timeout, err == nil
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
	case errors.Is(err, errSilent):
		outcome = health.Timeout
	case ok:
		outcome = health.OutcomeOfGRPC(code)
	case clientLeft:
		outcome = health.Abandoned
	}
	// Leaving, or a time with no news, is how a sound stream often ends.
	if messageCame && (outcome == health.Abandoned || outcome == health.Timeout) {
		return health.Success
	}
	return outcome
}
