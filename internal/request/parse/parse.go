// Package parse parses, validates and normalizes requests from people and schedulers. It does no I/O.
package parse

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tailscale/hujson"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// ErrTooLarge is the error for a body that is over the limit.
var ErrTooLarge = fmt.Errorf("the body is over the limit of %d MiB", limit.BodyBytes>>20)

// Parsed is a request that has a valid id.
type Parsed struct {
	// Request is complete unless there is a Refusal. Its service id is valid or empty.
	Request lbr.Request
	Refusal *Refusal
	// Warnings lists what was ignored.
	Warnings []string

	// These two are set by the API and are not in the body. See the fields of the stored request.
	Routes       []events.Route
	IfDefinition plan.Condition

	// WaivedDigest is set if the request is valid, but the first release refused it.
	WaivedDigest string
}

// Repeats reports whether this is the request whose refusal was stored with the digest, by this release or an earlier one.
func (r *Parsed) Repeats(stored string) bool {
	return stored != "" && (stored == r.WaivedDigest || stored == r.refusalDigest())
}

func (r *Parsed) refusalDigest() string {
	if r.Refusal != nil {
		return r.Refusal.Digest
	}
	// A valid request may have been refused for a cause that has since gone.
	return digest(&r.Request, nil)
}

// Refusal is why a request must not be carried out.
type Refusal struct {
	// Phase is final.
	Phase  lbr.Phase
	Reason string
	// Faults is the part of Reason that lists the invalid fields, if there are any.
	Faults string
	// Digest is the same for a repeat of the request, and differs for any other.
	Digest string
}

// Refuse marks a request as invalid. The cause completes the sentence "Invalid request due to".
func (r *Parsed) Refuse(cause string) { r.Refusal = refuse(&r.Request, lbr.PhaseInvalid, cause, nil) }

// Request parses a request, as plain JSON or as the data of a CloudEvent. It returns an
// error only if there is no id under which a refusal could be stored.
func Request(body []byte) (Parsed, error) { return RequestWithDefaultID(body, "") }

// RequestWithDefaultID is [Request] for a request that may have no id.
func RequestWithDefaultID(body []byte, defaultID string) (Parsed, error) {
	if len(body) > limit.BodyBytes {
		return Parsed{}, ErrTooLarge
	}
	return checkBallastOptions(read(body, limit.Values, defaultID))
}

// Restore is [Request] for a service from a backup. It takes any options.ballast, since the first release stored any.
func Restore(body []byte) (Parsed, error) {
	if len(body) > limit.BodyBytes {
		return Parsed{}, ErrTooLarge
	}
	return read(body, limit.Values, "")
}

func checkBallastOptions(parsed Parsed, err error) (Parsed, error) {
	if err != nil || parsed.Refusal != nil || !usesDefinition(&parsed.Request) {
		return parsed, err
	}
	if fault := checkOptions(parsed.Request.Service.Options); fault != nil {
		parsed.Refuse("its content: " + fault.Error())
		parsed.Refusal.Faults = fault.Error()
	}
	return parsed, nil
}

// Validate checks a request that was built from a stored service. It may be larger than the limit for a body.
func Validate(request lbr.Request) (Parsed, error) {
	body, err := json.Marshal(request)
	if err != nil {
		return Parsed{}, err
	}
	return checkBallastOptions(read(body, math.MaxInt, ""))
}

func read(body []byte, maxValues int, defaultID string) (Parsed, error) {
	top, err := parseObject(body, maxValues)
	if err == nil && top.has("specversion") {
		top, err = unwrapEvent(top)
	}
	if err != nil {
		return Parsed{}, err
	}
	id, err := readID(top, defaultID)
	if err != nil {
		return Parsed{}, err
	}
	return readRequest(id, top), nil
}

func unwrapEvent(event *object) (*object, error) {
	data, encoded := event.field("data"), event.field("data_base64")
	var inner []byte
	switch {
	case data.kind() == '{':
		data.path = ""
		return data.object(), nil
	case data.kind() == '"':
		inner = []byte(data.text())
	case encoded.kind() == '"':
		var err error
		if inner, err = base64.StdEncoding.DecodeString(encoded.text()); err != nil {
			return nil, encoded.errorAt("the CloudEvent's data_base64 is not base64")
		}
	default:
		return nil, event.errorAt("the CloudEvent has no request as its data")
	}
	request, err := parseObject(inner, limit.Values)
	if err != nil {
		// Not wrapped, because its position is in the data and not in the body.
		return nil, errors.New("in the CloudEvent's data, " + err.Error())
	}
	return request, nil
}

func readID(top *object, defaultID string) (string, error) {
	field := top.field("loadBalancerRequestId")
	if field.absent() && defaultID != "" {
		return defaultID, nil
	}
	if field.absent() {
		return "", top.errorAt("the request has no loadBalancerRequestId")
	}
	id := field.id()
	if err := top.doc.err(); err != nil {
		return "", field.errorAt(err.Error())
	}
	return id, nil
}

// Upstreams parses a list of upstreams to serve. Errors call the list by the given name.
func Upstreams(name string, body []byte) ([]lbr.Upstream, error) {
	top, err := parseJSON(body, limit.Values)
	if err != nil {
		return nil, err
	}
	top.path = name
	upstreams := readUpstreams(top)
	return upstreams, top.doc.err()
}

// Upstream parses an upstream's text form. It does not validate the address: [Request] does.
func Upstream(text string) (lbr.Upstream, error) {
	v := value{&document{}, "upstream", &hujson.Value{Value: hujson.String(text)}}
	upstream := readUpstream(v, func(value, string) {}, true)
	return upstream, v.doc.err()
}

// Standardize converts a body to standard JSON: UTF-8, with no comments or trailing commas.
func Standardize(body []byte, maxValues int) ([]byte, error) {
	top, err := parseJSON(body, maxValues)
	if err != nil {
		return nil, err
	}
	top.Standardize()
	return top.Pack(), nil
}

// CheckID returns an error unless the text can be the id of a request or a service.
func CheckID(id string) error {
	switch {
	case id == "":
		return errors.New("is empty")
	case len(id) > limit.IDBytes:
		return fmt.Errorf("is %d bytes long, and the limit is %d", len(id), limit.IDBytes)
	case id == "." || id == "..":
		return fmt.Errorf("is %q, which cannot stand in a URL", id)
	case !utf8.ValidString(id) || strings.ContainsAny(id, "/|") || strings.ContainsFunc(id, isInvisible):
		return fmt.Errorf("is %s, and must have no slash, pipe, white space or control character", quote(id))
	default:
		return nil
	}
}

// isInvisible reports whether r is a space, a control character or a zero-width character.
func isInvisible(r rune) bool {
	return unicode.IsSpace(r) || unicode.IsControl(r) || unicode.Is(unicode.Cf, r)
}

// quote shortens and quotes a user's text for a message.
func quote(text string) string {
	const longest = 80
	if len(text) > longest {
		text = strings.ToValidUTF8(text[:longest], "") + "..."
	}
	return fmt.Sprintf("%q", text)
}
