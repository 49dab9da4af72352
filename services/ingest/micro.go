package ingest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	microName = "ballast"
	// urlKey is where, in its metadata, each ingest gives the URL of its HTTP API.
	urlKey = "url"
	// microCalls bounds how many calls one endpoint works on at a time.
	microCalls = 256
)

// callHandler returns the answer to a call over NATS, or the error to answer it with.
type callHandler func(ctx context.Context, data []byte) (*nats.Msg, error)

// openMicro answers calls over NATS until the service is stopped. NATS's own permissions say who may call.
func (in *Ingest) openMicro(ctx context.Context) (micro.Service, error) {
	service, err := micro.AddService(in.options.Conn, micro.Config{
		Name: microName, Version: "1.0.0", Description: "Load balancer requests", Metadata: map[string]string{urlKey: in.config.URL},
	})
	if err != nil {
		return nil, err
	}
	for subject, handle := range map[string]callHandler{
		events.SubmitCall: in.answerSubmit,
		events.StatusCall: byID(in.answerStatus),
		events.CancelCall: byID(in.answerCancel),
		events.StateCall:  byID(in.answerState),
	} {
		name := subject[strings.LastIndexByte(subject, '.')+1:]
		err = errors.Join(err, service.AddEndpoint(name, in.endpoint(ctx, handle), micro.WithEndpointSubject(subject)))
	}
	// Ingest must not be ready before the server knows of its endpoints.
	if err = errors.Join(err, in.options.Conn.Flush()); err != nil {
		_ = service.Stop()
		return nil, err
	}
	return service, nil
}

// endpoint works on calls side by side, so that a slow store delays each of them only once.
// It answers on the connection: a [micro.Request] is not safe to use once its handler has returned.
func (in *Ingest) endpoint(ctx context.Context, handle callHandler) micro.HandlerFunc {
	slots := make(chan struct{}, microCalls)
	return func(call micro.Request) {
		data, inbox := call.Data(), call.Reply()
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			answer, err := handle(ctx, data)
			if err != nil {
				answer = errorAnswer(asProblem(err))
			}
			answer.Subject = inbox
			// A caller that gets no answer times out, and may ask again.
			_ = in.options.Conn.PublishMsg(answer)
		}()
	}
}

func (in *Ingest) answerSubmit(_ context.Context, body []byte) (*nats.Msg, error) {
	parsed, err := parse.Request(body)
	if err != nil {
		in.meters.refused[unreadable].Inc()
		if errors.Is(err, parse.ErrTooLarge) {
			return nil, refusal(http.StatusRequestEntityTooLarge, err)
		}
		return nil, refusal(http.StatusBadRequest, err)
	}
	response, err := in.post(parsed, len(body))
	if response.Message == alreadyEnqueued(response.RequestID) {
		// A FAILED status would pass for the end of the original.
		return nil, problem{http.StatusConflict, response.Message}
	}
	return statusAnswer(response, err)
}

func (in *Ingest) answerStatus(ctx context.Context, id string) (*nats.Msg, error) {
	return statusAnswer(in.lookUp(ctx, id))
}

func (in *Ingest) answerCancel(_ context.Context, id string) (*nats.Msg, error) {
	return statusAnswer(in.withdraw(id))
}

func (in *Ingest) answerState(ctx context.Context, id string) (*nats.Msg, error) {
	var state events.State
	err := in.read(ctx, func(ctx context.Context, s *session) (err error) {
		state.ServiceState, err = s.state(ctx, id)
		return err
	})
	if err != nil {
		return nil, err
	}
	return eventAnswer(state)
}

// byID lets pass the line end that a shell adds, since no id has white space.
func byID(answer func(ctx context.Context, id string) (*nats.Msg, error)) callHandler {
	return func(ctx context.Context, data []byte) (*nats.Msg, error) {
		id := string(bytes.TrimSpace(data))
		if err := parse.CheckID(id); err != nil {
			return nil, refusal(http.StatusBadRequest, fmt.Errorf("the id %w", err))
		}
		return answer(ctx, id)
	}
}

func statusAnswer(response lbr.Response, err error) (*nats.Msg, error) {
	if err != nil {
		return nil, err
	}
	request := response.Request
	response.Request = nil
	answer, err := eventAnswer(events.Status{Response: response})
	if err == nil && !response.State.Final() {
		answer.Header.Set(events.StatusSubjectHeader, events.StatusSubject(request.Service.ID))
	}
	return answer, err
}

func eventAnswer(payload events.Payload) (*nats.Msg, error) {
	data, err := events.Encode("/ballast/ingest", payload)
	return &nats.Msg{Data: data, Header: nats.Header{"Content-Type": {events.ContentType}}}, err
}

// errorAnswer has the body that HTTP would give, for a caller that reads no headers.
func errorAnswer(p problem) *nats.Msg {
	data, _ := json.Marshal(p) // A number and a text always encode.
	return &nats.Msg{Data: data, Header: nats.Header{
		"Content-Type": {"application/json"}, micro.ErrorCodeHeader: {strconv.Itoa(p.Code)}, micro.ErrorHeader: {p.Message},
	}}
}
