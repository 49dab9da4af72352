package httpapi

import (
	"net/http"
	"time"
)

// limitTransfers disconnects slow clients. The server's own timeouts would also
// interrupt an answer that waits or is streamed.
func limitTransfers(timeout time.Duration, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		if r.ContentLength != 0 {
			// This also covers a body that is never read, which the server waits for by itself.
			_ = control.SetReadDeadline(time.Now().Add(timeout))
		}
		next.ServeHTTP(timedWriter{w, control, timeout}, r)
		// The server sends what is still buffered after the handler returns.
		_ = control.SetWriteDeadline(time.Now().Add(timeout))
	})
}

type timedWriter struct {
	http.ResponseWriter
	control *http.ResponseController
	timeout time.Duration
}

func (w timedWriter) Write(data []byte) (int, error) {
	_ = w.control.SetWriteDeadline(time.Now().Add(w.timeout))
	return w.ResponseWriter.Write(data)
}

func (w timedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
