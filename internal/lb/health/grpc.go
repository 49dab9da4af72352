package health

// The gRPC status codes that say something about a node. They are spelled out so that no gRPC library is compiled.
const (
	grpcOK                = 0
	grpcCanceled          = 1
	grpcUnknown           = 2
	grpcDeadlineExceeded  = 4
	grpcResourceExhausted = 8
	grpcInternal          = 13
	grpcUnavailable       = 14
	grpcDataLoss          = 15
)

// OutcomeOfGRPC judges the gRPC status code that a call ended with. As with HTTP's 4xx, a caller's own mistake is
// ignored. The caller chose the deadline too, so passing it counts against the node only after a long wait.
func OutcomeOfGRPC(code int) Outcome {
	switch code {
	case grpcOK:
		return Success
	case grpcCanceled, grpcDeadlineExceeded:
		return Abandoned
	case grpcUnknown, grpcResourceExhausted, grpcInternal, grpcUnavailable, grpcDataLoss:
		return Failure
	default:
		return Ignored
	}
}
