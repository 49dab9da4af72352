package conformancetest

import (
	"bufio"
	"cmp"
	"encoding/gob"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"
)

// client writes bytes exactly as given, on one connection. After an error it does nothing, and every answer has that error.
type client struct {
	conn    *net.TCPConn
	answers *bufio.Reader
	err     error
}

func (s *scene) dial() *client { return s.dialFrom(netip.Addr{}) }

func (s *scene) dialFrom(local netip.Addr) *client {
	dialer := net.Dialer{Timeout: s.patience, LocalAddr: &net.TCPAddr{IP: local.AsSlice()}}
	conn, err := dialer.Dial("tcp", s.proxy.Addr)
	if err != nil {
		return &client{err: err}
	}
	return &client{conn: conn.(*net.TCPConn), answers: bufio.NewReader(conn), err: conn.SetDeadline(time.Now().Add(s.patience))}
}

func (c *client) close() {
	if c.conn != nil {
		_ = c.conn.Close()
	}
}

func (c *client) send(text string) *client {
	if c.err == nil {
		_, c.err = io.WriteString(c.conn, text)
	}
	return c
}

// answer is what came of a call.
type answer struct {
	http.Response
	body string
	err  error
}

// next reads the header of the next answer, which may be an interim one.
func (c *client) next(method string) answer {
	if c.err != nil {
		return answer{err: c.err}
	}
	response, err := http.ReadResponse(c.answers, &http.Request{Method: method}) //nolint:bodyclose // It closes with the connection.
	if c.err = err; err != nil {
		return answer{err: fmt.Errorf("no answer: %w", err)}
	}
	return answer{Response: *response}
}

// header reads up to the body of the final answer.
func (c *client) header(method string) answer {
	for {
		if a := c.next(method); a.err != nil || a.StatusCode >= http.StatusOK {
			return a
		}
	}
}

// receive reads a whole answer to any method but HEAD.
func (c *client) receive() answer {
	a := c.header(http.MethodGet)
	if a.err == nil {
		body, err := io.ReadAll(a.Body)
		a.body, a.err = string(body), err
	}
	return a
}

func (a answer) hasStatus(want int) error {
	return cmp.Or(a.err, equal("the status", a.StatusCode, want))
}

// is checks for a 200 with this body.
func (a answer) is(body string) error {
	return cmp.Or(a.hasStatus(http.StatusOK), equal("the body", a.body, body))
}

// head returns the header of an HTTP/1.1 call to a path under the service's.
func (s *scene) head(method, path string, lines ...string) string {
	return header(method+" "+s.path()+path+" HTTP/1.1\r\nHost: app.test", lines...)
}

func (s *scene) get(path string, lines ...string) string {
	return s.head(http.MethodGet, path, lines...)
}

func (s *scene) withBody(method, path, body string, lines ...string) string {
	return s.head(method, path, append(lines, fmt.Sprint("Content-Length: ", len(body)))...) + body
}

func header(first string, lines ...string) string {
	return strings.Join(append([]string{first}, lines...), "\r\n") + "\r\n\r\n"
}

func chunk(text string) string { return fmt.Sprintf("%x\r\n%s\r\n", len(text), text) }

// call makes one call on a new connection.
func (s *scene) call(request string) answer {
	c := s.dial()
	defer c.close()
	return c.send(request).receive()
}

// received is a call as a node saw it.
type received struct {
	Method, URI, Host, Body string
	Header, Trailer         http.Header
}

// echo is a node that answers with what it received. Unlike JSON, gob keeps bytes that are not UTF-8.
func echo(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	_ = gob.NewEncoder(w).Encode(received{r.Method, r.RequestURI, r.Host, string(body), r.Header, r.Trailer})
}

// echoed reads the answer of [echo].
func (a answer) echoed() (got received, err error) {
	if err := a.hasStatus(http.StatusOK); err != nil {
		return got, err
	}
	return got, gob.NewDecoder(strings.NewReader(a.body)).Decode(&got)
}

// hasHeaders checks headers that are given as "Name: value". A name that is given twice must have those two lines, and
// one that is given alone must be absent.
func hasHeaders(got http.Header, lines ...string) (err error) {
	want := map[string][]string{}
	for _, line := range lines {
		if name, value, present := strings.Cut(line, ": "); present {
			want[name] = append(want[name], value)
		} else {
			want[name] = nil
		}
	}
	for name, values := range want {
		err = cmp.Or(err, equal(name, fmt.Sprintf("%q", got.Values(name)), fmt.Sprintf("%q", values)))
	}
	return err
}

// says returns a node that answers with this text.
func says(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, text) }
}
