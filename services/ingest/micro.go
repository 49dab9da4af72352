package ingest

import (
	"context"
	"net/http"
	"strconv"

	"github.com/nats-io/nats.go/micro"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/intake"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	microName = "ballast"
	// urlKey is where, in its metadata, each ingest gives the URL of its HTTP API.
	urlKey = "url"
	// microCalls bounds how many calls one endpoint works on at a time.
	microCalls = 256
)

// openMicro answers calls over NATS until the service is stopped. NATS's own permissions say who may call.
func (in *Ingest) openMicro(ctx context.Context) (micro.Service, error) {
	service, err := micro.AddService(in.options.Conn, micro.Config{
		Name: microName, Version: "1.0.0", Description: "Load balancer requests", Metadata: map[string]string{urlKey: in.config.URL},
	})
	if err != nil {
		return nil, err
	}
	for name, answer := range map[string]func([]byte) (lbr.Response, error){
		"submit": in.answerSubmit,
		"status": func(id []byte) (lbr.Response, error) { return in.lookUp(ctx, string(id)) },
		"cancel": func(id []byte) (lbr.Response, error) { return in.withdraw(string(id)) },
	} {
		if err := service.AddEndpoint(name, endpoint(answer), micro.WithEndpointSubject(events.CallsPrefix+name)); err != nil {
			_ = service.Stop()
			return nil, err
		}
	}
	return service, nil
}

func (in *Ingest) answerSubmit(body []byte) (lbr.Response, error) {
	reading, err := intake.Read(body)
	if err != nil {
		return lbr.Response{}, refusal(http.StatusBadRequest, err)
	}
	return in.post(reading, len(body))
}

// endpoint answers with a status event or, under the code that HTTP would give, an error.
func endpoint(answer func([]byte) (lbr.Response, error)) micro.HandlerFunc {
	slots := make(chan struct{}, microCalls)
	return func(call micro.Request) {
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			response, err := answer(call.Data())
			response.Request = nil
			var data []byte
			if err == nil {
				data, err = events.Encode("/ballast/ingest", events.Status{Response: response})
			}
			// A caller that gets no answer times out, and may ask again.
			if err == nil {
				_ = call.Respond(data, micro.WithHeaders(micro.Headers{"Content-Type": {events.ContentType}}))
			} else {
				_ = call.Error(strconv.Itoa(asProblem(err).Code), err.Error(), nil)
			}
		}()
	}
}
