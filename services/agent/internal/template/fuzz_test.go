package template

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// A template fails at one of its own lines, or gives the same text each time.
func FuzzTemplate(f *testing.F) {
	for _, source := range []string{
		"plain\n",
		"{{#each upstreams as |u i|}}\n{{{u}}} {{@index}} {{{preferSameRackWeighting ../upstreams .}}}\n{{else}}none{{/each}}",
		"{{#if service.options.map}}{{firstOf a (toNginxVar 'X-y')}}{{else if b}}{{resolveHostname 'six'}}{{/if}}",
		"{{!-- note --}}{{~formatTimestamp timestamp 'yy'~}} {{^none}}\\{{x}}{{/none}} {{upstreams.[0]}} {{@root.present}}",
		"a\n{{#ifEqual 1 true}}\n{{> partial}}{{{{raw}}}}{{{{/raw}}}}",
	} {
		f.Add(source)
	}
	f.Fuzz(func(t *testing.T, source string) {
		// Each level of nested loops multiplies the output.
		if strings.Count(source, "{{#") > 4 {
			t.Skip("the template has too many blocks")
		}
		got, err := render(t, source, testSettings, testInput(t))
		if again, againErr := render(t, source, testSettings, testInput(t)); again != got || fmt.Sprint(againErr) != fmt.Sprint(err) {
			t.Errorf("got %q, %v, and then %q, %v", got, err, again, againErr)
		}
		if !strings.Contains(source, "{{") && (got != source || err != nil) {
			t.Errorf("plain text gave %q, %v", got, err)
		}
		if err == nil {
			return
		}
		var line int
		_, _ = fmt.Sscanf(err.Error(), "t.hbs:%d:", &line)
		if line < 1 || line > 1+strings.Count(source, "\n") || strings.Contains(err.Error(), "runtime error") {
			t.Errorf("the error is %v", err)
		}
	})
}

// No text from a request adds to the structure of a file, or takes from it.
func FuzzRequestText(f *testing.F) {
	for _, value := range []string{"/app", `/a\.b$`, "a; b", "x\ny", "<&>", `\`, "$host"} {
		f.Add(value)
	}
	comment, structure := regexp.MustCompile(`#.*`), regexp.MustCompile(`[;{}"'\n\r]|\\[^.]|\$\w`)
	f.Fuzz(func(t *testing.T, value string) {
		for _, source := range []string{
			"a {{{v}}} {\n b \"{{{v}}}\"; }", "a {{v}};\n", "a; # {{{v}}}\nb;", "a {{{toNginxVar v}}} {{{resolveHostname v}}};",
		} {
			skeleton := func(v string) (string, error) {
				input := Input{Service: lbr.Service{Options: lbr.Options{"v": v}}}
				text, err := render(t, "{{#with service.options}}"+source+"{{/with}}", testSettings, input)
				return fmt.Sprint(structure.FindAllString(comment.ReplaceAllString(text, ""), -1)), err
			}
			want, _ := skeleton("word")
			if got, err := skeleton(value); err == nil && got != want {
				t.Errorf("%s has the structure %q, want %q", source, got, want)
			}
		}
	})
}

// A pattern that passes its check works at any time, and quoted text comes out as it went in.
func FuzzDatePattern(f *testing.F) {
	f.Add("yyyy-MM-dd hh:mm a", int64(1709424309042))
	f.Add("EEEE 'o''clock' XXX SSS", int64(-1))
	f.Add("q'", int64(1)<<62)
	f.Fuzz(func(t *testing.T, pattern string, millis int64) {
		at := time.UnixMilli(millis).UTC()
		if _, err := formatDate(at, pattern); (err == nil) != (CheckDateFormat(pattern) == nil) {
			t.Errorf("at %v the error is %v, but the check says %v", at, err, CheckDateFormat(pattern))
		}
		if got, err := formatDate(at, "'-"+strings.ReplaceAll(pattern, "'", "''")+"'"); got != "-"+pattern || err != nil {
			t.Errorf("quoted, it gave %q, %v", got, err)
		}
		if at.Year() < 1 {
			return
		}
		if got, _ := formatDate(at, "yyyy-MM-dd HH:mm:ss.SSS hh a EEE"); got != at.Format("2006-01-02 15:04:05.000 03 PM Mon") {
			t.Errorf("%v gave %s", at, got)
		}
	})
}
