package builtin

import (
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// outgoing returns the request to send to a node. It keeps the client's URI and Host.
// It changes r's header in place, since a copy would cost a twentieth of a small call's time.
func outgoing(r *http.Request, from origin) *http.Request {
	out := *r
	out.URL = &url.URL{Scheme: "http", Path: r.URL.Path, RawPath: r.URL.RawPath, RawQuery: r.URL.RawQuery, ForceQuery: r.URL.ForceQuery}
	// Opaque goes out as it is, where Path would be escaped afresh. It cannot
	// begin with two slashes, which would read as a host.
	if path := sentPath(r); !strings.HasPrefix(path, "//") {
		out.URL.Opaque = path
	}
	if out.Close = false; r.ContentLength == 0 {
		out.Body = nil
	}

	header := out.Header
	upgrade, takesTrailers := upgradeOf(header), hasToken(header["Te"], "trailers")
	removeHopByHop(header)
	// A node that took an offer of h2c would get all of the client's later calls, past the routes and the balancer.
	if upgrade != "" && !strings.Contains(strings.ToLower(upgrade), "h2c") {
		setUpgrade(header, upgrade)
	}
	if takesTrailers {
		header["Te"] = []string{"trailers"}
	}
	if _, sent := header["User-Agent"]; !sent {
		header["User-Agent"] = nil // Go's client would name itself.
	}
	from.setForwarded(&out)
	return &out
}

// isWellFormed makes the checks that Go's server leaves out in HTTP/2. A space in the method or the URI would have
// the node read another path than the one that was routed.
func isWellFormed(r *http.Request) bool {
	// A method is a token, as a field's name is.
	return r.ProtoMajor == 1 ||
		httpguts.ValidHeaderFieldName(r.Method) && httpguts.ValidHostHeader(r.Host) && !strings.Contains(r.RequestURI, " ")
}

// sentPath returns a request's path as the client escaped it.
func sentPath(request *http.Request) string {
	if path, _, _ := strings.Cut(request.RequestURI, "?"); strings.HasPrefix(path, "/") {
		return path
	}
	return request.URL.EscapedPath()
}

// removeHopByHop removes the fields that concern only one connection.
func removeHopByHop(header http.Header) {
	for _, line := range header["Connection"] {
		for name := range strings.SplitSeq(line, ",") {
			if name = strings.TrimSpace(name); !strings.EqualFold(name, "keep-alive") {
				header.Del(name)
			}
		}
	}
	for name := range header {
		switch name {
		case "Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authorization", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade":
			delete(header, name)
		}
	}
}

// upgradeOf returns the protocols that a request offers, or that an answer switches to.
func upgradeOf(header http.Header) string {
	if !hasToken(header["Connection"], "upgrade") {
		return ""
	}
	return header.Get("Upgrade")
}

func setUpgrade(header http.Header, protocol string) {
	header["Connection"], header["Upgrade"] = []string{"Upgrade"}, []string{protocol}
}

// hasToken reports whether any of a field's comma-separated values is the token, in any case.
func hasToken(lines []string, token string) bool {
	for _, line := range lines {
		for value := range strings.SplitSeq(line, ",") {
			if strings.EqualFold(strings.TrimSpace(value), token) {
				return true
			}
		}
	}
	return false
}
