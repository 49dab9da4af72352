package baragon

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// pattern is a file name as a Java format string. With one placeholder, that is
// the service id. With two, they are the domain and then the service id.
type pattern string

var (
	placeholder = regexp.MustCompile(`%(?:[12]\$)?s|%%`)
	plainName   = regexp.MustCompile(`^\w[\w.-]{0,199}$`)
	notPlain    = regexp.MustCompile(`[^\w-]+`)
)

func (p pattern) check() error {
	switch {
	case p == "":
		return errors.New("has no filename")
	case strings.Contains(placeholder.ReplaceAllString(string(p), ""), "%"):
		return fmt.Errorf("has the filename %q, where a %% must begin %%s, %%1$s, %%2$s or %%%%", p)
	case strings.Count(strings.ReplaceAll(string(p), "%%", ""), "%s") > 2:
		return fmt.Errorf("has the filename %q, which has more than two %%s", p)
	case slices.Contains(strings.Split(string(p), "/"), ".."):
		return fmt.Errorf("has the filename %q, whose .. leads out of rootPath or nowhere", p)
	case p.expand("a", "b") == "." || strings.ContainsFunc(string(p), unicode.IsControl):
		return fmt.Errorf("has the filename %q, which names no file or has a control character", p)
	}
	return nil
}

func (p pattern) takesDomain() bool { return p.expand("a", "b") != p.expand("a", "c") }

// expand fills in the placeholders. As in Baragon, a leading slash still means inside rootPath.
func (p pattern) expand(args ...string) string {
	next := 0
	name := placeholder.ReplaceAllStringFunc(string(p), func(match string) string {
		switch match {
		case "%%":
			return "%"
		case "%s":
			next++
			return args[next-1]
		default:
			return args[match[1]-'1']
		}
	})
	return filepath.Clean(strings.TrimLeft(name, "/"))
}

// names returns the names of a service's files. A name may occur more than once.
func (p pattern) names(service driver.Service, defaultDomain string) ([]string, error) {
	id := safeName(service.Definition.ID)
	if !p.takesDomain() {
		return []string{p.expand(id)}, nil
	}
	var names []string
	for _, route := range service.Routes {
		domain := route.Host
		if domain == "" {
			domain = defaultDomain
		}
		if domain == "" {
			return nil, fmt.Errorf("the filename %q needs a domain, but the service has none and there is no defaultDomain", p)
		}
		names = append(names, p.expand(safeName(domain), id))
	}
	return names, nil
}

// safeName returns a plain name unchanged. Any other could point outside the folder, escape a wildcard or be too
// long, so it is shortened and given a hash.
func safeName(name string) string {
	if plainName.MatchString(name) {
		return name
	}
	hash := sha256.Sum256([]byte(name))
	return fmt.Sprintf("%.64s+%x", notPlain.ReplaceAllString(name, "_"), hash[:12])
}
