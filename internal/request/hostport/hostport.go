// Package hostport validates and normalizes the addresses of upstreams.
package hostport

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Canonical returns an address as host:port in lower case. A bare host means port 80.
func Canonical(address string) (string, error) {
	if strings.Contains(address, "://") {
		return "", errors.New("it must be host:port, with no scheme")
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(address, "["), "]"), "80"
	}
	if strings.ContainsAny(address, "[]") && (!strings.HasPrefix(address, "["+host+"]") || !strings.Contains(host, ":")) {
		return "", errors.New("brackets go round an IPv6 address, and nothing else")
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 {
		return "", errors.New("the port is not a number from 1 to 65535")
	}
	if ip, err := netip.ParseAddr(host); err == nil && ip.Zone() == "" {
		return netip.AddrPortFrom(ip.Unmap(), uint16(number)).String(), nil
	}
	// A name never consists of digits alone: that is a port, or a mistyped IP address.
	if !IsName(strings.TrimSuffix(host, ".")) || strings.Trim(host, "0123456789.") == "" {
		return "", errors.New("the host is neither a name nor an IP address")
	}
	return strings.ToLower(host) + ":" + strconv.FormatUint(number, 10), nil
}

// CheckHost returns an error unless the text is a name or an IP address, with no port.
func CheckHost(host string) error {
	if _, _, err := net.SplitHostPort(host); err == nil || Host(host) == "" {
		return errors.New("must be a host name or an IP address, with no port")
	}
	return nil
}

// OnHost reports whether any of the addresses is on the host. It looks no name up.
func OnHost(host string, addresses ...string) bool {
	host = Host(host)
	return host != "" && slices.ContainsFunc(addresses, func(address string) bool { return Host(address) == host })
}

// Host returns the host of an address in its canonical form, or "" for what is not an address.
func Host(address string) string {
	canonical, _ := Canonical(address)
	host, _, _ := net.SplitHostPort(canonical)
	return strings.TrimSuffix(host, ".")
}

// IsName reports whether the text has the form of a DNS name, with no final dot.
func IsName(text string) bool {
	const (
		longestName, longestLabel = 253, 63
		letters                   = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"
	)
	for label := range strings.SplitSeq(text, ".") {
		if label == "" || len(label) > longestLabel || strings.Trim(label, letters) != "" {
			return false
		}
	}
	return len(text) <= longestName
}
