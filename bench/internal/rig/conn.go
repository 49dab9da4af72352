package rig

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

// Conn makes one HTTP call after another. It takes less processor time from what is measured than an [http.Client].
type Conn struct {
	net.Conn
	reader *bufio.Reader
}

// Dial opens a connection.
func Dial(addr string) (*Conn, error) {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return nil, err
	}
	return &Conn{conn, bufio.NewReader(conn)}, conn.SetDeadline(time.Now().Add(patience))
}

// Get returns the body of an answer whose status is 200. It connects again if the answer says that the connection closes.
func (c *Conn) Get(path string) (string, error) {
	if _, err := io.WriteString(c, "GET "+path+" HTTP/1.1\r\nHost: bench\r\n\r\n"); err != nil {
		return "", err
	}
	response, err := http.ReadResponse(c.reader, nil)
	body, err := readOK(response, err)
	if err == nil && response.Close {
		err = c.redial()
	}
	return string(body), err
}

func (c *Conn) redial() error {
	next, err := Dial(c.RemoteAddr().String())
	if err == nil {
		_ = c.Close()
		*c = *next
	}
	return err
}

func get(addr, path string) error {
	conn, err := Dial(addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Get(path)
	return err
}

// send calls an API.
func send(ctx context.Context, client *http.Client, method, url string, body []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	return readOK(client.Do(request))
}

func readOK(response *http.Response, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("the answer is %s: %.500s", response.Status, body)
	}
	return body, err
}
