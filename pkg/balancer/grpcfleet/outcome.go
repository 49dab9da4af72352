package grpcfleet

import (
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// grpc-go gives errors of its own the codes of a node's faults, and only their messages tell them apart.
var (
	// clientErrors begin the messages of errors that only a client makes.
	clientErrors = []string{"grpc: failed to unmarshal the received message", "SendMsg called after CloseSend", "the connection is draining"}
	// sendErrors are the node's if they come in its status, and otherwise the client's.
	sendErrors = []string{"grpc: error while marshaling", "grpc: error while compressing"}
)

// outcomeOf judges the error that an attempt ended with. gotStatus says whether the node had sent its status by then.
func outcomeOf(err error, gotStatus bool) health.Outcome {
	if err == nil {
		return health.Success
	}
	s := status.Convert(err)
	begins := func(prefix string) bool { return strings.HasPrefix(s.Message(), prefix) }
	// Whichever side refuses a message for its size, another node would fare no better.
	tooLarge := s.Code() == codes.ResourceExhausted && strings.Contains(s.Message(), "larger than max")
	if tooLarge || slices.ContainsFunc(clientErrors, begins) || !gotStatus && slices.ContainsFunc(sendErrors, begins) {
		return health.Ignored
	}
	return health.OutcomeOfGRPC(int(s.Code()))
}
