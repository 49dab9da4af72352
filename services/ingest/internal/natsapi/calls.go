// Package natsapi adapts the request service to NATS: request-reply calls, and the stream of submissions.
package natsapi

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
	"github.com/synadia-io/orbit.go/natsext"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
)

const (
	serviceName = "ballast"
	// urlKey is where, in its metadata, each ingest gives the URL of its HTTP API.
	urlKey = "url"
	// MaxParallelCalls limits how many calls one endpoint handles at a time.
	MaxParallelCalls = 256
)

// caller is all that is known of whoever makes a call: NATS does not pass a client's identity on.
var caller = requests.Caller{Sender: lbr.Sender{Via: lbr.ViaNATSCall}}

// API is the NATS API of one ingest. NATS's own permissions control who may call it.
type API struct {
	Conn     *nats.Conn
	Requests *requests.Service
	Log      *slog.Logger
	// URL is where this ingest serves HTTP.
	URL string
}

// callHandler returns the answer to a call over NATS, or the error to answer it with.
type callHandler func(ctx context.Context, data []byte) (*nats.Msg, error)

// ServeCalls answers calls until the returned service is stopped.
func (a *API) ServeCalls(ctx context.Context) (micro.Service, error) {
	service, err := micro.AddService(a.Conn, micro.Config{
		Name: serviceName, Version: "1.0.0", Description: "Load balancer requests", Metadata: map[string]string{urlKey: a.URL},
	})
	if err != nil {
		return nil, err
	}
	for subject, handle := range map[string]callHandler{
		events.SubmitCall:   a.submit,
		events.StatusCall:   byID(a.status),
		events.CancelCall:   byID(a.cancel),
		events.PromoteCall:  byID(a.promote),
		events.StateCall:    byID(a.state),
		events.ServicesCall: a.services,
	} {
		name := subject[strings.LastIndexByte(subject, '.')+1:]
		err = errors.Join(err, service.AddEndpoint(name, a.endpoint(ctx, handle), micro.WithEndpointSubject(subject)))
	}
	// Ingest must not be ready before the server knows of its endpoints.
	if err = errors.Join(err, a.Conn.Flush()); err != nil {
		_ = service.Stop()
		return nil, err
	}
	return service, nil
}

// endpoint handles calls concurrently, so that a slow store delays each of them only once.
// It answers on the connection: a [micro.Request] is not safe to use once its handler has returned.
func (a *API) endpoint(ctx context.Context, handle callHandler) micro.HandlerFunc {
	slots := make(chan struct{}, MaxParallelCalls)
	return func(call micro.Request) {
		data, inbox := call.Data(), call.Reply()
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			answer, err := handle(ctx, data)
			if err != nil {
				answer = errorAnswer(apierror.From(err))
			}
			answer.Subject = inbox
			// A caller that gets no answer times out, and may ask again.
			_ = a.Conn.PublishMsg(answer)
		}()
	}
}

// submit answers a taken id with an error, because a FAILED status would look like the result of the original.
func (a *API) submit(_ context.Context, body []byte) (*nats.Msg, error) {
	parsed, err := parse.Request(body)
	if err != nil {
		a.Requests.CountUnreadable()
		return nil, requests.InvalidError{Cause: err}
	}
	return statusAnswer(a.Requests.Submit(caller, parsed, len(body)))
}

func (a *API) status(ctx context.Context, id string) (*nats.Msg, error) {
	return statusAnswer(a.Requests.Status(ctx, id))
}

func (a *API) cancel(_ context.Context, id string) (*nats.Msg, error) {
	return statusAnswer(a.Requests.Cancel(caller, id))
}

func (a *API) promote(ctx context.Context, id string) (*nats.Msg, error) {
	return statusAnswer(a.Requests.Promote(ctx, id))
}

func (a *API) state(ctx context.Context, id string) (*nats.Msg, error) {
	state, err := a.Requests.State(ctx, id)
	if err != nil {
		return nil, err
	}
	return eventAnswer(events.State{ServiceState: state})
}

// byID ignores white space around an id, such as the newline that a shell adds.
func byID(answer func(ctx context.Context, id string) (*nats.Msg, error)) callHandler {
	return func(ctx context.Context, data []byte) (*nats.Msg, error) {
		id := string(bytes.TrimSpace(data))
		if err := parse.CheckID(id); err != nil {
			return nil, apierror.New(http.StatusBadRequest, fmt.Sprintf("the id %v", err))
		}
		return answer(ctx, id)
	}
}

func statusAnswer(result requests.Result, err error) (*nats.Msg, error) {
	if err != nil {
		return nil, err
	}
	response := result.Response()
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
func errorAnswer(e apierror.Error) *nats.Msg {
	data, _ := json.Marshal(e) // A number and a text always encode.
	return &nats.Msg{Data: data, Header: nats.Header{
		"Content-Type": {"application/json"}, micro.ErrorCodeHeader: {strconv.Itoa(e.Code)}, micro.ErrorHeader: {e.Message},
	}}
}

// IngestURLs asks every ingest for the URL of its HTTP API. A URL may be listed twice.
func (a *API) IngestURLs(ctx context.Context) ([]string, error) {
	// The number of ingests is unknown, so the list ends when no answer comes for this long.
	const stall = 200 * time.Millisecond
	subject, err := micro.ControlSubject(micro.PingVerb, serviceName, "")
	if err != nil {
		return nil, err
	}
	answers, err := natsext.RequestMany(ctx, a.Conn, subject, nil, natsext.RequestManyStall(stall))
	if err != nil {
		return nil, err
	}
	urls := []string{a.URL}
	for msg, err := range answers {
		var ping micro.Ping
		if err == nil && json.Unmarshal(msg.Data, &ping) == nil {
			urls = append(urls, ping.Metadata[urlKey])
		}
	}
	return urls, nil
}
