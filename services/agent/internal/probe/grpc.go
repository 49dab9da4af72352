package probe

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"strconv"
)

const (
	grpcStatus                = "Grpc-Status"
	grpcOK, grpcUnimplemented = "0", "12"
	// grpcPrefix is the size of what comes before a message: a byte that is 1 if it is compressed, and four of length.
	grpcPrefix = 5
)

// callGRPC asks gRPC's standard health service about the whole server. It is done by hand, to keep gRPC out of the binary.
func callGRPC(transport http.RoundTripper, request *http.Request) (fault string, err error) {
	const longestAnswer = 4 << 10
	// The message is empty, since it names no service.
	request.Method, request.Body = http.MethodPost, io.NopCloser(bytes.NewReader(make([]byte, grpcPrefix)))
	request.Header.Set("Content-Type", "application/grpc")
	request.Header.Set("Te", "trailers")
	response, err := transport.RoundTrip(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Sprintf("status %d", response.StatusCode), nil
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, longestAnswer))
	if err != nil {
		return "", err
	}
	// An answer with no message has its status in the headers.
	code := cmp.Or(response.Trailer.Get(grpcStatus), response.Header.Get(grpcStatus))
	switch number, err := strconv.Atoi(code); {
	case err != nil:
		return notGRPC, nil
	case code == grpcUnimplemented:
		return "the server does not have gRPC's health service, grpc.health.v1.Health", nil
	case code != grpcOK:
		return fmt.Sprintf("gRPC status %d", number), nil
	default:
		return servingFault(body), nil
	}
}

const notGRPC = "no valid gRPC answer"

// servingFault reads a HealthCheckResponse, whose one field is the status. Protobuf leaves out a status of 0.
func servingFault(body []byte) string {
	const statusField, serving, notServing = "\x08", "\x01", "\x02"
	if len(body) < grpcPrefix || body[0] != 0 || int64(binary.BigEndian.Uint32(body[1:])) != int64(len(body)-grpcPrefix) {
		return notGRPC
	}
	switch message := body[grpcPrefix:]; {
	case bytes.HasPrefix(message, []byte(statusField+serving)):
		return ""
	case bytes.HasPrefix(message, []byte(statusField+notServing)):
		return "it says NOT_SERVING"
	default:
		return "it does not say SERVING"
	}
}
