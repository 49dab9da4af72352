package conformancetest

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
)

// headerBytes is the size of header that passes in each direction.
const headerBytes = 30_000

var requestCases = []testCase{
	{"LargeCookie", passesHeaders("Cookie: session=" + strings.Repeat("c", headerBytes))},
	{"ManyHeaders", passesHeaders(numbered("X-Header-%d: "+strings.Repeat("v", 100), 200)...)},
	{"UnusualHeaders", passesHeaders("X-Twice: 1", "X-Twice: 2", "X-Empty: ", "X-Latin: caf\xe9", "X-Tab: a\tb", "Accept-Encoding: br")},
	{"UnderscoreInHeaderName", passesHeaders("Api_key: secret")},
	{"LongURI", passesURIs("?q=" + strings.Repeat("u", headerBytes))},
	{"UnusualURIs", passesURIs(
		`{a}|"b"^[c]`, "a%2fb%2F%25%20+", "a//b///", "a/./b/../c", "a;b=c,d", `a\b`, "%ff%C3", "a?", "a?b?c;d&e=%&f=%zz", "a:b@c~*'()!$",
	)},
	{"UnescapedUTF8InURI", passesURIs("é/日本?q=ü")},
	{"EncodedZeroInPath", passesURIs("a%00b")},
	{"ManyDotSegments", passesURIs(strings.Repeat("a/", 9) + strings.Repeat("../", 9) + "b")},
	{"AbsoluteURI", testAbsoluteURI},
	{"Methods", testMethods},
	{"HTTP10", testHTTP10},
	{"ChunkedUpload", testChunkedUpload},
	{"RequestTrailers", testRequestTrailers},
	{"LargeBodies", testLargeBodies},
	{"Continue", testContinue},
	{"ConflictingLengths", testConflictingLengths},
	{"UnwantedUpgrade", testUnwantedUpgrade},
}

func numbered(format string, count int) []string {
	lines := make([]string, count)
	for i := range lines {
		lines[i] = fmt.Sprintf(format, i)
	}
	return lines
}

func passesHeaders(lines ...string) func(*scene) func() error { return turnsHeaders(lines, lines) }

// turnsHeaders returns a case in which the node must get the wanted headers, as [hasHeaders] reads them.
func turnsHeaders(sent, want []string) func(*scene) func() error {
	return func(s *scene) func() error {
		s.addNode(echo)
		return func() error {
			got, err := s.call(s.get("", sent...)).echoed()
			return cmp.Or(err, hasHeaders(got.Header, want...))
		}
	}
}

func passesURIs(uris ...string) func(*scene) func() error {
	return func(s *scene) func() error {
		s.addNode(echo)
		return func() error {
			for _, uri := range uris {
				got, err := s.call(s.get(uri)).echoed()
				if err := cmp.Or(err, equal("the URI", got.URI, s.path()+uri)); err != nil {
					return fmt.Errorf("%.40s: %w", uri, err)
				}
			}
			return nil
		}
	}
}

func testAbsoluteURI(s *scene) func() error {
	s.addNode(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Host, r.URL.RequestURI()) })
	return func() error {
		target := "app.test" + s.path() + "a?b"
		return s.call(header("GET http://"+target+" HTTP/1.1", "Host: app.test")).is(target)
	}
}

func testMethods(s *scene) func() error {
	s.addNode(echo)
	return func() error {
		for _, method := range []string{"GET", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "PURGE"} {
			got, err := s.call(s.withBody(method, "", "body")).echoed()
			if err := cmp.Or(err, equal("the call", got.Method+" "+got.Body, method+" body")); err != nil {
				return fmt.Errorf("%s: %w", method, err)
			}
		}
		_, err := s.call(s.head(http.MethodPost, "")).echoed()
		return err
	}
}

// Such a client may name no host, and cannot read chunks.
func testHTTP10(s *scene) func() error {
	s.addNode(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "of unknown ")
		_ = http.NewResponseController(w).Flush()
		fmt.Fprint(w, "length")
	})
	return func() error {
		a := s.call(header("GET " + s.path() + " HTTP/1.0"))
		return cmp.Or(a.is("of unknown length"), equal("the number of transfer encodings", len(a.TransferEncoding), 0))
	}
}

func testChunkedUpload(s *scene) func() error {
	s.addNode(echo)
	return func() error {
		got, err := s.call(s.head(http.MethodPost, "", "Transfer-Encoding: chunked") + "3;note=x\r\none\r\n00A\r\n and other\r\n" + chunk("")).echoed()
		return cmp.Or(err, equal("the body", got.Body, "one and other"))
	}
}

func testRequestTrailers(s *scene) func() error {
	s.addNode(echo)
	return func() error {
		got, err := s.call(s.head(http.MethodPost, "", "Transfer-Encoding: chunked", "Trailer: Checksum") + chunk("body") + header("0", "Checksum: 42")).echoed()
		return cmp.Or(err, hasHeaders(got.Trailer, "Checksum: 42"))
	}
}

func testLargeBodies(s *scene) func() error {
	s.addNode(echo)
	return func() error {
		body := strings.Repeat("a prime number of bytes", 400_000)
		got, err := s.call(s.withBody(http.MethodPut, "", body)).echoed()
		return cmp.Or(err, equal("the body", got.Body, body))
	}
}

func testContinue(s *scene) func() error {
	s.addNode(echo)
	return func() error {
		c := s.dial()
		defer c.close()
		c.send(s.head(http.MethodPost, "", "Expect: 100-continue", "Content-Length: 4"))
		if err := c.next(http.MethodPost).hasStatus(http.StatusContinue); err != nil {
			return err
		}
		got, err := c.send("body").receive().echoed()
		return cmp.Or(err, equal("the body", got.Body, "body"))
	}
}

// A proxy and a node that chose different lengths would disagree on where the next call starts.
func testConflictingLengths(s *scene) func() error {
	s.addRawNode(header("HTTP/1.1 204 No Content"))
	return func() error {
		return s.call(s.head(http.MethodPost, "", "Content-Length: 1", "Content-Length: 2") + "ab").hasStatus(http.StatusBadRequest)
	}
}

// Java's HTTP client offers this upgrade on every first call.
func testUnwantedUpgrade(s *scene) func() error {
	s.addNode(echo)
	return func() error {
		offer := []string{"Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk"}
		got, err := s.call(s.withBody(http.MethodPost, "", "body", offer...)).echoed()
		return cmp.Or(err, equal("the body", got.Body, "body"))
	}
}
