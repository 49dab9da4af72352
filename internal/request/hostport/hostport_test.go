package hostport_test

import (
	"net"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/request/hostport"
)

const refused = ""

var spellings = map[string]string{
	"10.0.0.1:8080":       "10.0.0.1:8080",
	"10.0.0.1":            "10.0.0.1:80",
	"Web-1.Example":       "web-1.example:80",
	"web.:080":            "web.:80",
	"[0:0::1]:81":         "[::1]:81",
	"[::1]":               "[::1]:80",
	"::1":                 "[::1]:80",
	"[::ffff:10.0.0.1]:1": "10.0.0.1:1",

	"": refused, ":80": refused, "web:": refused, "web:0": refused, "web:65536": refused,
	"web:http": refused, "a b:80": refused, "a;b": refused, "[fe80::1%x;y]:80": refused,
	"http://web": refused, "8080": refused, "10.0.1:80": refused, "a..b": refused,
	"[::1": refused, "web]": refused, "[web]:80": refused, "[10.0.0.1]": refused,
}

func TestCanonical(t *testing.T) {
	for address, want := range spellings {
		if got, err := hostport.Canonical(address); got != want || (err != nil) != (want == refused) {
			t.Errorf("Canonical(%q) = %q, %v; want %q", address, got, err, want)
		}
	}
}

func TestCheckHost(t *testing.T) {
	for host, valid := range map[string]bool{
		"10.0.0.1": true, "Web-1.example.": true, "::1": true, "[::1]": true,
		"": false, "10.0.0.1:80": false, "[::1]:80": false, "http://web": false, "10.0.1": false,
	} {
		if err := hostport.CheckHost(host); (err == nil) != valid {
			t.Errorf("CheckHost(%q) = %v", host, err)
		}
	}
}

func TestOnHost(t *testing.T) {
	for _, c := range []struct {
		host, address string
		want          bool
	}{
		{"10.0.0.1", "10.0.0.1:8080", true},
		{"10.0.0.1", "10.0.0.1", true},
		{"WEB", "web.:80", true},
		{"0::1", "[::1]:80", true},
		{"10.0.0.1", "10.0.0.10:80", false},
		{"web", "web.example:80", false},
		{"localhost", "127.0.0.1:80", false},
		{"", "", false},
	} {
		if got := hostport.OnHost(c.host, "", c.address); got != c.want {
			t.Errorf("OnHost(%q, %q) = %v", c.host, c.address, got)
		}
	}
}

// An address that is accepted is one plain word, and has one spelling, which can be dialed.
func FuzzCanonical(f *testing.F) {
	for address := range spellings {
		f.Add(address)
	}
	f.Fuzz(func(t *testing.T, address string) {
		canonical, err := hostport.Canonical(address)
		if err != nil {
			return
		}
		if strings.Trim(strings.ToLower(address), "abcdefghijklmnopqrstuvwxyz0123456789.:-_[]") != "" ||
			strings.Count(address, "[") != strings.Count(address, "]") {
			t.Errorf("%q is accepted", address)
		}
		if _, _, err := net.SplitHostPort(canonical); err != nil {
			t.Errorf("%q gives %q: %v", address, canonical, err)
		}
		for _, other := range []string{canonical, strings.ToUpper(address)} {
			if got, err := hostport.Canonical(other); got != canonical {
				t.Errorf("%q gives %q, but %q gives %q, %v", address, canonical, other, got, err)
			}
		}
	})
}
