package textfile

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func TestYAMLToJSON(t *testing.T) {
	for _, test := range [][2]string{
		{"a: [1.10, 12345678901234567890, 007, 0x1F, 1e3, .inf]", `{"a":[1.10,12345678901234567890,"007","0x1F",1e3,".inf"]}`},
		{"a: [True, no, ~, '1', 2026-01-02, 10.0.0.1:80, 12:30]", `{"a":[true,"no",null,"1","2026-01-02","10.0.0.1:80","12:30"]}`},
		{"a: &x {k: 1, l: 2}\nb: {<<: *x, l: 3}\nc: *x\nd:\n80: e", `{"80":"e","a":{"k":1,"l":2},"b":{"k":1,"l":3},"c":{"k":1,"l":2},"d":null}`},
		{"a: &x {k: 1}\nb: &y {<<: *x, l: 2}\nc: {<<: [{k: 3}, *y]}", `{"a":{"k":1},"b":{"k":1,"l":2},"c":{"k":3,"l":2}}`},
		{"\uFEFF---\r\na: |\r\n  x\r\n  y\r\n---\r\n", `{"a":"x\ny\n"}`},
		{"\xFF\xFEa\x00:\x00 \x00\xE9\x00", `{"a":"é"}`},
	} {
		if got, err := YAMLToJSON("f", []byte(test[0])); err != nil || string(got) != test[1] {
			t.Errorf("%q gave %s (%v), want %s", test[0], got, err, test[1])
		}
	}
}

func manyKeys(count int) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, "k%d: 1\n", i)
	}
	return text.String()
}

func TestALargeMappingWithinTheLimitsIsRead(t *testing.T) {
	const keys = 100_000
	if got, err := YAMLToJSON("f", []byte(manyKeys(keys))); err != nil || strings.Count(string(got), ":") != keys {
		t.Errorf("got %.100s, %v", got, err)
	}
}

func TestBadYAMLIsNamed(t *testing.T) {
	swelling := "k0: &k0 " + strings.Repeat("x", 100) + "\n"
	for i := range 40 {
		swelling += fmt.Sprintf("k%d: &k%[1]d [*k%d, *k%[2]d]\n", i+1, i)
	}
	for _, test := range [][2]string{
		{"# nothing", "f: the file is empty"},
		{"- a", "f:1: the file must be"},
		{"a: 1\n---\na: 2", "f:3: a second document"},
		{"a: 1\na: 2", `f:2: not valid YAML: mapping key "a" already defined`},
		{"a:\n\tb: 1", "f:2: the line is indented with a tab"},
		{"a: caf\xE9", "f:1: the text is not UTF-8"},
		{"a: &x [*x]", "nested more than 64 levels"},
		{"a: &x {<<: *x}", "nested more than 64 levels"},
		{"a: {<<: 1}", "f:1: not valid YAML: << takes a mapping"},
		{"[a]: 1", "f:1: a key must be text"},
		{swelling, "over 4 MiB"},
		{"a: [" + strings.Repeat("1,", 2_000_000) + "]", "f:1: the file has more than 250000 values"},
		{"a:\n" + strings.Repeat("-\n", 2_000_000), "f:250001: the file has more than 250000 values"},
		{manyKeys(300_000), "f:250001: the file has more than 250000 values"},
		{strings.Repeat("a: 1\n", 100_000), `f:2: not valid YAML: mapping key "a" already defined at line 1`},
		{"a: &x [" + strings.Repeat("1,", 1000) + "]\nb: [" + strings.Repeat("*x,", 1000) + "]", "more than 250000 values"},
		{"a: &x {k: 1, l: 2}\nb: {<<: [" + strings.Repeat("*x,", 100_000) + "]}", "more than 250000 values"},
	} {
		if _, err := YAMLToJSON("f", []byte(test[0])); err == nil || !strings.Contains(err.Error(), test[1]) {
			t.Errorf("%.40q gave %v, want %q", test[0], err, test[1])
		}
	}
}

func FuzzYAMLToJSON(f *testing.F) {
	f.Add("a: &x {k: [1, !!int '\"2\"', !!bool x]}\nb: {<<: *x}")
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := YAMLToJSON("f", []byte(text)); err == nil && !json.Valid(got) {
			t.Errorf("got %s", got)
		}
	})
}
