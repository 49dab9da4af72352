package rig

import (
	"fmt"
	"io"
	"net/http"
	"time"
)

// emptyPong is a WebSocket frame.
const emptyPong = "\x8a\x00"

// WebSocket is an upgraded connection to one of [Lab.Backends], which sends back whatever it gets.
type WebSocket struct{ *Conn }

// DialWebSocket opens a WebSocket through a proxy.
func DialWebSocket(addr, path string) (WebSocket, error) {
	conn, err := Dial(addr)
	if err != nil {
		return WebSocket{}, err
	}
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: bench\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n", path)
	response, err := http.ReadResponse(conn.reader, nil) //nolint:bodyclose // The connection goes on.
	if err == nil && response.StatusCode != http.StatusSwitchingProtocols {
		err = fmt.Errorf("the answer to an upgrade is %s", response.Status)
	}
	if err != nil {
		_ = conn.Close()
	}
	return WebSocket{conn}, err
}

// Echo checks that a frame comes back.
func (w WebSocket) Echo() error {
	_ = w.SetDeadline(time.Now().Add(patience))
	_, err := io.WriteString(w, emptyPong)
	if err == nil {
		_, err = w.reader.Discard(len(emptyPong))
	}
	if err != nil {
		return fmt.Errorf("the WebSocket is broken: %w", err)
	}
	return nil
}

func echoUpgraded(w http.ResponseWriter) {
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer conn.Close()
	fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
	_, _ = io.Copy(conn, buffered)
}
