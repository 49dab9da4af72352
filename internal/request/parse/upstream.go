package parse

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/tailscale/hujson"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// readUpstreams reads upstreams that are to be served.
func readUpstreams(v value) []lbr.Upstream {
	upstreams := distinct(list(v, func(item value) lbr.Upstream { return readUpstream(item, value.refuse, false) }))
	if len(upstreams) > limit.Upstreams {
		v.refuse(fmt.Sprintf("has %d upstreams, and the limit is %d", len(upstreams), limit.Upstreams))
	}
	return upstreams
}

// readRemovals accepts any address and any weight, because removing an upstream that does not exist must succeed.
func readRemovals(v value) []lbr.Upstream {
	return distinct(list(v, func(item value) lbr.Upstream { return readUpstream(item, value.warn, true) }))
}

func readUpstream(v value, badAddress func(value, string), removal bool) lbr.Upstream {
	var o *object
	switch v.kind() {
	case '"':
		o = expandTextForm(v)
	case '{':
		o = v.object()
	default:
		v.wrongType(`an object or a "host:port"`)
		return lbr.Upstream{}
	}
	address := func(field value) string {
		text := strings.TrimSpace(field.label())
		if _, err := hostport.Canonical(text); err != nil && text != "" {
			badAddress(field, "is "+quote(text)+", which is not an address: "+err.Error())
		}
		return text
	}
	upstream := lbr.Upstream{
		Address:         address(o.field("upstream")),
		RequestID:       o.field("requestId").label(),
		RackID:          cmp.Or(o.field("rackId").label(), o.field("rack").label()),
		Group:           cmp.Or(o.field("group").label(), lbr.DefaultUpstreamGroup),
		ResolvedAddress: address(o.field("resolvedUpstream")),
	}
	if upstream.Address == "" {
		o.field("upstream").refuse("is missing")
	}
	if removal {
		o.skip("weight", "drained")
	} else {
		upstream.Weight, upstream.Drained = readWeight(o.field("weight")), o.field("drained").flag()
	}
	o.field("originalPath") // Baragon adds this field, so it is ignored without a warning.
	o.warnOfUnknown()
	return upstream
}

// readWeight also takes a number in quotes, and 5.0, which is how some encoders write every number.
func readWeight(v value) lbr.Weight {
	if v.absent() {
		return lbr.Weight{}
	}
	want := fmt.Sprintf("a whole number from 0 to %d", lbr.MaxWeight)
	n, err := strconv.ParseFloat(v.literal(), 64)
	switch {
	case err == nil && n >= 0 && n <= lbr.MaxWeight && n == math.Trunc(n):
		return lbr.NewWeight(int(n))
	case v.kind() == '0':
		v.refuse(fmt.Sprintf("is %.40s, and must be %s", v.literal(), want))
	default:
		v.wrongType(want)
	}
	return lbr.Weight{}
}

// expandTextForm converts an upstream's text form into the equivalent object.
// That form is an address, or base64url(address)|requestId|rackId|group|resolvedUpstream.
func expandTextForm(v value) *object {
	names := []string{"upstream", "requestId", "rackId", "group", "resolvedUpstream"}
	parts := strings.SplitN(v.text(), "|", len(names))
	if decoded, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(parts[0], "=")); err == nil {
		// A bare host name may happen to be base64, but not of an address.
		if _, err := hostport.Canonical(string(decoded)); err == nil && (len(parts) > 1 || strings.ContainsAny(string(decoded), ".:")) {
			parts[0] = string(decoded)
		}
	}
	o := &object{value: v}
	for i, part := range parts {
		o.members = append(o.members, member{name: names[i], key: names[i], value: &hujson.Value{Value: hujson.String(part)}})
	}
	return o
}

// distinct removes duplicates. It keeps the position of the first and the fields of the last.
func distinct(upstreams []lbr.Upstream) []lbr.Upstream {
	places := make(map[[2]string]int, len(upstreams))
	kept := upstreams[:0]
	for _, upstream := range upstreams {
		key := [2]string{upstream.Address, upstream.Group}
		if place, seen := places[key]; seen {
			kept[place] = upstream
		} else {
			places[key], kept = len(kept), append(kept, upstream)
		}
	}
	return kept
}
