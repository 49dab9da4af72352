package grpcfleet

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/ballast-lb/ballast/pkg/balancer"
)

// target is what a client is asked to call: ballast://domain/serviceID?policy=name.
type target struct {
	domain, serviceID string
	policy            balancer.Policy
}

func parseTarget(raw string) (target, error) {
	const form = "want " + name + ":///SERVICE, with the service's id escaped as by url.PathEscape"
	parsed, err := url.Parse(raw)
	if err != nil {
		return target{}, fmt.Errorf("%s: %w", form, err)
	}
	t := target{domain: parsed.Host, serviceID: strings.TrimPrefix(parsed.Path, "/")}
	if parsed.Scheme != name || t.serviceID == "" || parsed.User != nil || parsed.ForceQuery || strings.Contains(raw, "#") {
		return target{}, errors.New(form)
	}
	if parsed.RawQuery == "" {
		return t, nil
	}
	policy, ok := strings.CutPrefix(parsed.RawQuery, "policy=")
	if !ok {
		return target{}, errors.New(form + ", and no parameter but policy")
	}
	err = t.policy.UnmarshalText([]byte(policy))
	return t, err
}
