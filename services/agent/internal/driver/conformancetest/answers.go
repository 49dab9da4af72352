package conformancetest

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

var answerCases = []testCase{
	{"LargeAnswerHeader", passesAnswer(http.StatusOK, "Set-Cookie: session="+strings.Repeat("c", headerBytes))},
	{"ManyCookies", passesAnswer(http.StatusOK, numbered("Set-Cookie: cookie%d="+strings.Repeat("v", 100), 200)...)},
	{"Redirect", passesAnswer(http.StatusFound, "Location: http://elsewhere.test:81/a%2Fb")},
	{"PartOfACompressedBody", passesAnswer(http.StatusPartialContent, "Content-Encoding: gzip", "Content-Range: bytes 0-3/10")},
	{"NodesOwn503", passesAnswer(http.StatusServiceUnavailable, "Retry-After: 5")},
	{"UnknownStatus", passesAnswer(599)},
	{"AnswersWithNoBody", testAnswersWithNoBody},
	{"AnswerEndedByClosing", testAnswerEndedByClosing},
	{"AnswerCutShort", testAnswerCutShort},
	{"NotHTTP", testNotHTTP},
	{"AnswerTrailers", testAnswerTrailers},
	{"EarlyHints", testEarlyHints},
	{"AnswerBeforeUploadEnds", answersEarly("Content-Length: 1000000", strings.Repeat("a", 1000))},
	{"AnswerInPlaceOfContinue", answersEarly("Content-Length: 1000000\r\nExpect: 100-continue", "")},
	{"Events", streamsEvents("streaming")},
	{"EventsUnderTheDefaultTemplate", streamsEvents("default")},
	{"StreamsBothWays", testStreamsBothWays},
}

func passesAnswer(status int, lines ...string) func(*scene) func() error {
	return func(s *scene) func() error {
		s.addRawNode(header(fmt.Sprintf("HTTP/1.1 %d Status\r\nContent-Length: 4\r\nConnection: close", status), lines...) + "body")
		return func() error {
			a := s.call(s.get(""))
			return cmp.Or(a.hasStatus(status), equal("the body", a.body, "body"), hasHeaders(a.Header, lines...), hasHeaders(a.Header, "Content-Type"))
		}
	}
}

// A stray byte after any of these would spoil the next answer on the connection.
func testAnswersWithNoBody(s *scene) func() error {
	s.addNode(func(w http.ResponseWriter, r *http.Request) {
		status, _ := strconv.Atoi(r.URL.RawQuery)
		w.Header().Set("Etag", `"1"`)
		w.Header().Set("Content-Length", "4")
		w.WriteHeader(status)
		fmt.Fprint(w, "body")
	})
	return func() error {
		c := s.dial()
		defer c.close()
		head := c.send(s.head(http.MethodHead, "?200")).header(http.MethodHead)
		noContent := c.send(s.get("?204")).receive()
		notModified := c.send(s.get("?304")).receive()
		return cmp.Or(
			head.hasStatus(http.StatusOK), hasHeaders(head.Header, "Content-Length: 4"),
			noContent.hasStatus(http.StatusNoContent),
			notModified.hasStatus(http.StatusNotModified), hasHeaders(notModified.Header, `Etag: "1"`),
			c.send(s.get("?200")).receive().is("body"),
		)
	}
}

func testAnswerEndedByClosing(s *scene) func() error {
	s.addRawNode(header("HTTP/1.0 200 OK") + "body")
	return func() error { return s.call(s.get("")).is("body") }
}

func testAnswerCutShort(s *scene) func() error {
	s.addRawNode(header("HTTP/1.1 200 OK", "Transfer-Encoding: chunked") + chunk("first half"))
	return func() error {
		if a := s.call(s.get("")); a.err == nil && a.StatusCode != http.StatusBadGateway {
			return fmt.Errorf("half an answer came as a whole one: %s %q", a.Status, a.body)
		}
		return nil
	}
}

func testNotHTTP(s *scene) func() error {
	s.addRawNode("-ERR unknown command\r\n\r\n")
	return func() error { return s.call(s.get("")).hasStatus(http.StatusBadGateway) }
}

func testAnswerTrailers(s *scene) func() error {
	s.addRawNode(header("HTTP/1.1 200 OK", "Transfer-Encoding: chunked", "Trailer: Checksum") + chunk("body") + header("0", "Checksum: 42"))
	return func() error {
		a := s.call(s.get("", "TE: trailers"))
		return cmp.Or(a.is("body"), hasHeaders(a.Trailer, "Checksum: 42"))
	}
}

// A proxy may keep the hints to itself.
func testEarlyHints(s *scene) func() error {
	s.addNode(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Link", "</a.css>; rel=preload")
		w.WriteHeader(http.StatusEarlyHints)
		fmt.Fprint(w, "page")
	})
	return func() error { return s.call(s.get("")).is("page") }
}

// answersEarly returns a case in which the client sends only this much, and the node refuses the rest.
func answersEarly(lines, sent string) func(*scene) func() error {
	return func(s *scene) func() error {
		s.addNode(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusRequestEntityTooLarge) })
		return func() error {
			return s.call(s.head(http.MethodPut, "", lines) + sent).hasStatus(http.StatusRequestEntityTooLarge)
		}
	}
}

// The node sends an event only once the one before it has arrived. A proxy that waits for more data delays every one,
// by 200 ms if it leaves that to the kernel. So one quick event clears it, and a busy machine only takes longer to give one.
func streamsEvents(template string) func(*scene) func() error {
	const event, delayed = "data: tick\n\n", 90 * time.Millisecond
	return func(s *scene) func() error {
		s.service.Definition.TemplateName = template
		arrived := make(chan struct{}, 1)
		s.addNode(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			for {
				fmt.Fprint(w, event)
				_ = http.NewResponseController(w).Flush()
				select {
				case <-arrived:
				case <-r.Context().Done():
					return
				}
			}
		})
		return func() error {
			c := s.dial()
			defer c.close()
			a := c.send(s.get("")).header(http.MethodGet)
			if err := a.hasStatus(http.StatusOK); err != nil {
				return err
			}
			for count := 0; ; count++ {
				began := time.Now()
				if _, err := io.ReadFull(a.Body, make([]byte, len(event))); err != nil {
					return fmt.Errorf("after %d events, each of them delayed: %w", count, err)
				}
				// The first came with the header.
				if count > 0 && time.Since(began) < delayed {
					return nil
				}
				arrived <- struct{}{}
			}
		}
	}
}

func testStreamsBothWays(s *scene) func() error {
	s.service.Definition.TemplateName = "streaming"
	s.addNode(func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		_ = control.EnableFullDuplex()
		for range 2 {
			_, _ = io.CopyN(struct{ io.Writer }{w}, r.Body, 1)
			_ = control.Flush()
		}
	})
	return func() error {
		c := s.dial()
		defer c.close()
		a := c.send(s.head(http.MethodPost, "", "Transfer-Encoding: chunked") + chunk("a")).header(http.MethodPost)
		if err := a.hasStatus(http.StatusOK); err != nil {
			return err
		}
		if _, err := io.ReadFull(a.Body, make([]byte, 1)); err != nil {
			return err
		}
		c.send(chunk("b") + chunk(""))
		rest, err := io.ReadAll(a.Body)
		return errors.Join(err, equal("the rest of the answer", string(rest), "b"))
	}
}
