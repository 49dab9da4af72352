package health

// The gRPC status codes that say something about a node. They are spelled out so that no gRPC library is compiled.
const (
	GRPCOK                = 0
	GRPCCanceled          = 1
	GRPCUnknown           = 2
	GRPCDeadlineExceeded  = 4
	GRPCResourceExhausted = 8
	GRPCInternal          = 13
	GRPCUnavailable       = 14
	GRPCDataLoss          = 15
)

// OutcomeOfGRPC judges the gRPC status code that a call ended with. As with HTTP's 4xx, a caller's own mistake is
// ignored. The caller chose the deadline too, so passing it counts against the node only after a long wait.
func OutcomeOfGRPC(code int) Outcome {
	switch code {
	case GRPCOK:
		return Success
	case GRPCCanceled, GRPCDeadlineExceeded:
		return Abandoned
	case GRPCUnknown, GRPCResourceExhausted, GRPCInternal, GRPCUnavailable, GRPCDataLoss:
		return Failure
	default:
		return Ignored
	}
}
