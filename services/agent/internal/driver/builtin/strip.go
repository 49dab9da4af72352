package builtin

import (
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
)

const forwardedPrefix = "X-Forwarded-Prefix"

var errCannotStrip = errors.New("the path has a dot segment, so its prefix cannot be cut")

// withoutPrefix returns a copy of a request whose path lacks its route's prefix.
func withoutPrefix(request *http.Request, prefix string, fromTrustedProxy bool) (*http.Request, error) {
	prefix = strings.TrimRight(prefix, "/")
	rest, ok := cutPrefix(sentPath(request), prefix)
	if !ok {
		return nil, errCannotStrip
	}
	stripped, target := *request, *request.URL
	target.Opaque = rest
	stripped.URL, stripped.Header = &target, request.Header.Clone()

	cut := options.ForwardedPrefix(prefix)
	if fromTrustedProxy {
		cut = request.Header.Get(forwardedPrefix) + cut
	}
	if stripped.Header.Del(forwardedPrefix); cut != "" {
		stripped.Header.Set(forwardedPrefix, cut)
	}
	return &stripped, nil
}

// cutPrefix returns what follows a prefix in an escaped path, after one slash. It fails if the path has the prefix only
// once it is cleaned, or if the rest has a dot segment, which could lead the upstream out of its own root.
func cutPrefix(escaped, prefix string) (rest string, ok bool) {
	rest = escaped
	for _, want := range []byte(prefix) {
		if rest, ok = cutByte(rest, want); !ok {
			return "", false
		}
		if want == '/' {
			rest = trimSlashes(rest)
		}
	}
	rest = "/" + trimSlashes(rest)
	decoded, err := url.PathUnescape(rest + "/")
	return rest, err == nil && !strings.Contains(decoded, "/./") && !strings.Contains(decoded, "/../")
}

// cutByte removes the first byte of an escaped path, if it is the wanted one.
func cutByte(escaped string, want byte) (rest string, ok bool) {
	if len(escaped) >= len("%00") && escaped[0] == '%' {
		if got, err := strconv.ParseUint(escaped[1:3], 16, 8); err == nil && byte(got) == want {
			return escaped[3:], true
		}
	} else if escaped != "" && escaped[0] == want {
		return escaped[1:], true
	}
	return escaped, false
}

func trimSlashes(escaped string) string {
	for found := true; found; {
		escaped, found = cutByte(escaped, '/')
	}
	return escaped
}
