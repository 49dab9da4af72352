package cli

import (
	"errors"
	"strings"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// choiceOption is a key of options.ballast that is either at its default, and so left out, or has one other value.
type choiceOption struct {
	flag, key, usage string
	// on and off are the flag's two values, and value is the JSON that the first stands for.
	on, off string
	value   any
}

var choiceOptions = []choiceOption{
	{"protocol", "protocol", "the `PROTOCOL` that the upstreams speak: http1, or h2c, which also carries gRPC; http1 unless set", string(lbr.H2C), string(lbr.HTTP1), string(lbr.H2C)},
	{"strip-prefix", "stripPrefix", "`on|off`: upstreams get the path without its prefix; off unless set", on, off, true},
	{"whole-segments", "wholeSegments", "`on|off`: /web matches /web/x, and not /website; off unless set", on, off, true},
}

// choiceFlag refuses a bad value as it is parsed, since that may be the next flag, after one that was given no value.
type choiceFlag struct {
	option choiceOption
	text   string
}

func (f *choiceFlag) Set(text string) error {
	if f.text = strings.ToLower(text); f.text != f.option.on && f.text != f.option.off {
		return errors.New("it must be " + f.option.on + " or " + f.option.off)
	}
	return nil
}

func (f *choiceFlag) String() string { return f.text }

func (*choiceFlag) Type() string { return "string" }

func (o choiceOption) set(ballast map[string]any, text string) {
	if text == o.on {
		ballast[o.key] = o.value
	} else {
		delete(ballast, o.key)
	}
}
