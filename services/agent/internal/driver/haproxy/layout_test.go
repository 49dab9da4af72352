package haproxy

import "testing"

func TestWhatTheRuntimeAPICanChange(t *testing.T) {
	t.Parallel()
	const (
		head = "backend app\n"
		a    = "  server a 10.0.0.1:80 weight 5\n"
		b    = "  server b [::1]:80 check\n"
	)
	for name, c := range map[string]struct {
		from, to        string
		unknownDefaults bool
		want            bool
	}{
		"a comment":                  {from: head + a, to: "# now\n" + head + a, want: true},
		"an add":                     {from: head + a, to: head + a + b, want: true},
		"a removal":                  {from: head + a + b, to: head + b, unknownDefaults: true, want: true},
		"a weight":                   {from: head + a, to: head + "server a 10.0.0.1:80 weight 0\n", want: true},
		"an add under own defaults":  {from: "defaults\n" + head, to: "defaults\n" + head + a, unknownDefaults: true, want: true},
		"an add under other's":       {from: head, to: head + a, unknownDefaults: true},
		"an add with default-server": {from: head + "default-server ssl\n", to: head + "default-server ssl\n" + a},
		"an add with named defaults": {from: "backend app from tls\n", to: "backend app from tls\n" + a},
		"a weight that is too high":  {from: head + a, to: head + "server a 10.0.0.1:80 weight 257\n"},
		"a weight that goes":         {from: head + a, to: head + "server a 10.0.0.1:80\n"},
		"another address":            {from: head + a, to: head + "server a 10.0.0.2:80 weight 5\n"},
		"another option":             {from: head + a, to: head + "server a 10.0.0.1:80 weight 5 backup\n"},
		"another directive":          {from: head + a, to: head + "balance first\n" + a},
		"a # in quotes":              {from: head + `log-format "%b #1"`, to: head + `log-format "%b #2"`},
		"a repeated name":            {from: head + a, to: head + a + a},
		"a host name":                {from: head, to: head + "server a web:80\n"},
		"a semicolon":                {from: head, to: head + "server a 10.0.0.1:80 cookie x;y\n"},
		"a disabled server":          {from: head, to: head + "server a 10.0.0.1:80 disabled\n"},
		"a conditional server":       {from: head + ".if 0\n.endif\n", to: head + ".if 0\n" + a + ".endif\n"},
		"a server of no backend":     {from: head + "ring logs\n", to: head + "ring logs\n" + a},
	} {
		if got := readLayout(c.from, !c.unknownDefaults).canBecome(readLayout(c.to, !c.unknownDefaults)); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
