package builtin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"
	"time"
)

var (
	errHungUp     = errors.New("the upstream closed the connection without answering")
	errUnasked    = errors.New("the upstream switched protocols without being asked to")
	errLongHeader = errors.New("the header of the upstream's answer is too long")
)

// sendHTTP1 sends the call on a connection that it has to itself until the attempt ends.
func (a *attempt) sendHTTP1(request *http.Request, pool *pool) (*http.Response, error) {
	err := pool.use(a.ctx, a.node.target, a.timeouts.Connect, func(conn *nodeConn) {
		a.conn, a.keepConn = conn, context.AfterFunc(a.ctx, func() { _ = conn.Close() })
		a.startSilence()
		if request.Body == nil {
			a.write(request)
		} else {
			a.startUpload(*request)
		}
	})
	if err != nil {
		return nil, err
	}
	response, err := a.readHeader(request)
	a.silence.Stop()
	if err != nil && isGRPC(request.Header) {
		err = fmt.Errorf("a gRPC call needs a service with `--protocol h2c` (options.ballast.protocol): %w", err)
	}
	if err != nil {
		return nil, a.causeOr(err)
	}
	response.Body = download{attempt: a, body: response.Body, keepAlive: !response.Close}
	return response, nil
}

// write leaves a failure for the reader to find, since the node may have answered all the same.
func (a *attempt) write(request *http.Request) {
	if request.Write(a.conn.writer) == nil && a.conn.writer.Flush() == nil {
		a.sent.Store(true)
	} else {
		_ = a.conn.CloseWrite()
	}
}

// startUpload writes in the background, so that the node can answer meanwhile.
func (a *attempt) startUpload(request http.Request) {
	if strings.EqualFold(request.Header.Get("Expect"), "100-continue") {
		a.proceed = make(chan struct{}, 1)
	}
	a.uploading.Store(true)
	request.Body = &upload{attempt: a, body: request.Body, held: a.proceed != nil}
	a.longUpload = time.AfterFunc(longUpload, a.ignoreLongUpload)
	go a.write(&request)
}

// readHeader passes on the node's interim answers, and returns its final one.
func (a *attempt) readHeader(request *http.Request) (*http.Response, error) {
	for a.conn.allowance.N = http.DefaultMaxHeaderBytes; ; {
		response, err := http.ReadResponse(a.conn.reader, request)
		switch {
		case err != nil && a.conn.allowance.N == 0:
			return nil, errLongHeader
		case errors.Is(err, io.ErrUnexpectedEOF):
			return nil, errHungUp
		case err != nil:
			return nil, err
		case response.StatusCode == http.StatusSwitchingProtocols && !hasToken(request.Header["Upgrade"], upgradeOf(response.Header)):
			return nil, errUnasked
		case response.StatusCode/100 != 1 || response.StatusCode == http.StatusSwitchingProtocols:
			a.conn.allowance.N = math.MaxInt64
			return response, nil
		}
		relayInterim(a.client, response.StatusCode, response.Header)
		if response.StatusCode == http.StatusContinue && len(a.proceed) < cap(a.proceed) {
			a.proceed <- struct{}{}
		}
	}
}
