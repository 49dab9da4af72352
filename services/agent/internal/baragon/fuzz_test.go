package baragon

import (
	"bytes"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

// A file is refused by name or has a group, and Windows line ends make no difference.
func FuzzAgentFile(f *testing.F) {
	f.Add([]byte(agentFile))
	f.Add([]byte("base: &b {name: edge}\nloadBalancerConfig: {<<: *b, domains: [a]}\ntemplates: [{filename: a, template: '{{a}}'}]"))
	f.Add([]byte("loadBalancerConfig: &loop {name: *loop}\ntemplates: &list [*list, ~]"))
	f.Add([]byte("\xff\xfea\x00:\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := parse("agent.yaml", data)
		if err != nil && !strings.HasPrefix(err.Error(), "agent.yaml:") || err == nil && (c.Group == "" || c.CommandTimeout <= 0) {
			t.Fatalf("got %+v, %v", c, err)
		}
		if !utf8.Valid(data) || bytes.Contains(data, []byte("\r")) {
			return
		}
		windows, windowsErr := parse("agent.yaml", bytes.ReplaceAll(data, []byte("\n"), []byte("\r\n")))
		if fmt.Sprint(windowsErr) != fmt.Sprint(err) || !reflect.DeepEqual(windows, c) {
			t.Errorf("got %+v, %v, but with Windows line ends %+v, %v", c, err, windows, windowsErr)
		}
	})
}

// A pattern that passes its check names a file inside the folder, whatever the service and its domain.
func FuzzFileName(f *testing.F) {
	f.Add("proxy/%s.conf", "app", "a.test")
	f.Add("/%2$s@%1$s-100%%", "../..", "a\nb")
	f.Add("%s/%s/..", "app", "a.test")
	f.Add("/", "app", "")
	f.Add("a\n%s", "app", "")
	f.Fuzz(func(t *testing.T, text, id, domain string) {
		p := pattern(text)
		if p.check() != nil {
			return
		}
		names, err := p.names(service(id, "", domain), "default.test")
		if err != nil || len(names) != 1 {
			t.Fatalf("got %q, %v", names, err)
		}
		name := names[0]
		if !filepath.IsLocal(name) || name == "." || strings.ContainsFunc(name, unicode.IsControl) {
			t.Errorf("the file is named %q", name)
		}
		if plain := p.expand("a", "b"); strings.Count(name, "/") != strings.Count(plain, "/") {
			t.Errorf("%q is not as deep as %q", name, plain)
		}
	})
}

// Words that are quoted again split the same, and a line with no quotes splits at its white space.
func FuzzSplitCommand(f *testing.F) {
	for _, line := range []string{"nginx -t", ` a  "b c"'d' '' `, `"it's" \ $x;`, `"open`, "a\tb\n"} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		argv, err := splitCommand(line)
		if !strings.ContainsAny(line, `"'`) && utf8.ValidString(line) && (err != nil || !slices.Equal(argv, strings.Fields(line))) {
			t.Fatalf("got %q, %v; want %q", argv, err, strings.Fields(line))
		}
		var quoted strings.Builder
		for _, word := range argv {
			fmt.Fprintf(&quoted, "'%s' ", strings.ReplaceAll(word, "'", `'"'"'`))
		}
		if again, err := splitCommand(quoted.String()); err != nil || !slices.Equal(again, argv) {
			t.Errorf("%q came back as %q, %v", argv, again, err)
		}
	})
}
