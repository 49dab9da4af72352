package rig

import (
	"io"
	"net"
	"net/http"
)

// Backends starts servers that answer every call with their own address.
func (l *Lab) Backends(count int) (addrs []string, err error) {
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Upgrade") != "" {
			echoUpgraded(w)
			return
		}
		_, _ = io.WriteString(w, r.Context().Value(http.LocalAddrContextKey).(net.Addr).String())
	})}
	l.Defer(func() { _ = server.Close() })
	for range count {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		go func() { _ = server.Serve(listener) }()
		addrs = append(addrs, listener.Addr().String())
	}
	return addrs, nil
}
