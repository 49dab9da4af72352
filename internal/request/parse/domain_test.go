package parse

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestADomainMayBeAWildcard(t *testing.T) {
	t.Parallel()
	with := func(domain string) string { return withServiceField(fmt.Sprintf(`"domains":[%q]`, domain)) }
	for _, domain := range []string{"*.example.com", "*.Example.COM", "*.test", "*.xn--bcher-kva.example"} {
		if got := accepted(t, with(domain)).Service.Domains; !slices.Equal(got, []string{domain}) {
			t.Errorf("%s was read as %q", domain, got)
		}
	}
	for domain, want := range map[string]string{
		"*":                "a service with no domains answers on any host",
		"a.*.b":            "only as its whole first label",
		"*example.com":     "only as its whole first label",
		"*.*.example.com":  "only as its whole first label",
		"www.example.*":    "only as its whole first label",
		".example.com":     "write *.example.com",
		"*.bücher.example": "xn--",
		"*.":               "must be a host name or a wildcard",
		"*.example.com.":   "final dot",
		"*.example.com:80": "port",

		"*" + strings.Repeat(".abc", 64): "must be a host name or a wildcard",
	} {
		if refusal := readBody(t, with(domain)).Refusal; refusal == nil || !strings.Contains(refusal.Reason, want) {
			t.Errorf("%s gave %+v, want %q", domain, refusal, want)
		}
	}
}

func TestADomainThatAnEarlierReleaseRefusedIsStillARepeat(t *testing.T) {
	t.Parallel()
	const body = `{"loadBalancerRequestId":"r","loadBalancerService":{"serviceId":"web","serviceBasePath":"/","loadBalancerGroups":["g"],"domains":[%q]}}`
	for domain, stored := range map[string]string{
		"*.example.com": "f3748717ad83cbb62ed92ca521c03c4f9d0fe540fe27e507d0aa022177532e62",
		"a.*.b":         "12f445207a461df58ac2364551912ebbcc3565df2ba5243d649581bd03430bd1",
	} {
		same, other := readBody(t, fmt.Sprintf(body, domain)), readBody(t, fmt.Sprintf(body, domain+"x"))
		if !same.Repeats(stored) || other.Repeats(stored) {
			t.Errorf("%s is a repeat: %v, and with another domain: %v", domain, same.Repeats(stored), other.Repeats(stored))
		}
	}
}

func TestOptionsForPrefixesCannotGoWithRegularExpressions(t *testing.T) {
	t.Parallel()
	for _, key := range []string{"stripPrefix", "wholeSegments"} {
		with := func(modifier string, on bool) string {
			return withServiceField(fmt.Sprintf(`"options":{"nginxLocationModifier":%q,"ballast":{%q:%v}}`, modifier, key, on))
		}
		accepted(t, with("^~", true))
		accepted(t, with("~", false))
		if refusal := readBody(t, with("~*", true)).Refusal; refusal == nil || !strings.Contains(refusal.Reason, key+" needs paths that are prefixes") {
			t.Errorf("%s gave %+v", key, refusal)
		}
	}
}
