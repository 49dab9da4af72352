package builtin_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// scripted returns a service whose node leaves each call's connection to answer.
func scripted(t *testing.T, answer func(net.Conn, *bufio.ReadWriter)) driver.Service {
	return serving(t, func(w http.ResponseWriter, _ *http.Request) {
		conn, buffered, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer conn.Close()
		answer(conn, buffered)
	})
}

const okAnswer = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

func TestCallsShareAConnectionUntilItHasIdled(t *testing.T) {
	closed := make(chan struct{}, 100)
	p := start(t, scripted(t, func(conn net.Conn, buffered *bufio.ReadWriter) {
		for calls := 1; ; calls++ {
			fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n%3d", calls)
			if _, err := http.ReadRequest(buffered.Reader); err != nil {
				closed <- struct{}{}
				return
			}
		}
	}))
	client := dial(t, p)
	// On a busy machine a connection can idle out between two calls.
	for tries := 0; ; tries++ {
		if _, calls := client.get("/"); calls == "  3" {
			break
		} else if tries == 50 {
			t.Fatal("no connection took three calls")
		}
	}
	p.Await(closed, "the idle connection to close")
}

func TestAConnectionThatIsUnfitIsNotUsedAgain(t *testing.T) {
	for name, c := range map[string]struct {
		answer string
		hangUp bool
	}{
		"closed without notice": {okAnswer, true},
		"said to be closing":    {strings.Replace(okAnswer, "\r\n", "\r\nConnection: close\r\n", 1), false},
		"with an extra answer":  {okAnswer + "HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\n\r\n", false},
	} {
		t.Run(name, func(t *testing.T) {
			answered := make(chan struct{}, 2)
			p := start(t, scripted(t, func(conn net.Conn, buffered *bufio.ReadWriter) {
				if _, _ = io.WriteString(conn, c.answer); c.hangUp {
					_ = conn.Close()
				}
				answered <- struct{}{}
				_, _ = buffered.Peek(1) // A second call ends here, unanswered.
			}))
			client := dial(t, p)
			for call := range 2 {
				if status, body := client.get("/"); status != http.StatusOK || body != "ok" {
					t.Errorf("call %d got %d %q", call, status, body)
				}
				p.Await(answered, "the node")
			}
		})
	}
}

func TestABrokenAnswerIsABadGateway(t *testing.T) {
	for name, answer := range map[string]string{
		"none":                    "",
		"not HTTP":                "SSH-2.0\r\n",
		"a header with no end":    "HTTP/1.1 200 OK\r\nLong: " + strings.Repeat("x", 2<<20) + "\r\n\r\n",
		"an upgrade, not invited": "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: other\r\n\r\n",
	} {
		client := dial(t, start(t, scripted(t, func(conn net.Conn, _ *bufio.ReadWriter) { _, _ = io.WriteString(conn, answer) })))
		if status, _ := client.get("/"); status != http.StatusBadGateway {
			t.Errorf("%s: got %d", name, status)
		}
	}
}

func TestTheHeaderDoesNotWaitForTheBody(t *testing.T) {
	seen := make(chan struct{})
	client := dial(t, start(t, scripted(t, func(conn net.Conn, _ *bufio.ReadWriter) {
		_, _ = io.WriteString(conn, "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"+strings.TrimSuffix(okAnswer, "ok"))
		<-seen
		_, _ = io.WriteString(conn, "ok")
	})))
	client.send("GET / HTTP/1.1", "Host: app.test", "")
	hints, final := client.receive(), client.receive()
	close(seen)
	if body := client.readAll(final); hints.Header.Get("Link") != "</a>" || final.Header.Get("Link") != "" || body != "ok" {
		t.Errorf("got hints %v, and then %v with %q", hints.Header, final.Header, body)
	}
}

func TestTheNodeDecidesWhetherAnUploadContinues(t *testing.T) {
	p := start(t, serving(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/refused" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	}))
	for path, want := range map[string]int{"/taken": http.StatusOK, "/refused": http.StatusForbidden} {
		client := dial(t, p)
		client.send("POST "+path+" HTTP/1.1", "Host: app.test", "Expect: 100-continue", "Content-Length: 4", "")
		// On a busy machine the proxy may stop waiting for the node, so either call may be told to continue.
		reply := client.receive()
		if reply.StatusCode == http.StatusContinue {
			client.send("up")
		}
		for reply.StatusCode == http.StatusContinue {
			reply = client.receive()
		}
		if body := client.readAll(reply); reply.StatusCode != want || want == http.StatusOK && body != "up\r\n" {
			t.Errorf("%s got %d %q, want %d", path, reply.StatusCode, body, want)
		}
	}
}

func TestASwitchOfProtocolsThatNobodyAskedForIsABadGateway(t *testing.T) {
	c := dial(t, start(t, scripted(t, func(conn net.Conn, _ *bufio.ReadWriter) {
		_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\n\r\n")
	})))
	c.send("GET / HTTP/1.1", "Host: a", "")
	if line, err := c.answers.ReadString('\n'); !strings.Contains(line, " 502 ") {
		t.Errorf("got %q, %v", line, err)
	}
}

func TestAStalledUploadLearnsThatItsNodeHasHungUp(t *testing.T) {
	c := dial(t, start(t, scripted(t, func(net.Conn, *bufio.ReadWriter) {})))
	defer c.conn.Close()
	c.send("POST / HTTP/1.1", "Host: a", "Content-Length: 1000", "", "ab")
	if line, err := c.answers.ReadString('\n'); !strings.Contains(line, " 502 ") {
		t.Errorf("got %q, %v", line, err)
	}
}
