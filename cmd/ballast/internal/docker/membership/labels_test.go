package membership

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

// labelsOf reads name=value pairs. A name that starts with a dot is one of Ballast's.
func labelsOf(pairs ...string) map[string]string {
	all := map[string]string{}
	for _, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		if strings.HasPrefix(name, ".") {
			name = "ballast" + name
		}
		all[name] = value
	}
	return all
}

func TestLabelsAreReadAsPeopleWriteThem(t *testing.T) {
	for want, spellings := range map[string][][]string{
		"web / [] [default] 0 ": {
			{},
			{".path=", ".domains=", ".groups= , ", ".port=", ".options=", `.network=""`},
			{`.service="web"`, ".options={}", ".groups=default", "com.example.port=1", "ballast-weight=1"},
			{".service= web\r\n", ".domains=[]"},
		},
		"web /a [a.test b.test] [x y] 80 ": {
			{".path=/a", ".domains=a.test,b.test", ".groups=x,y", ".port=80"},
			{`.path="/a"`, ".domains=B.test a.test,", ".groups=y, x", ".port=80/tcp"},
			{".path='/a'", `.domains="a.test", "b.test"`, `.groups=["x", "y"]`, `.port="80"`},
			{".path= /a ", `.domains="a.test, b.test"`, ".groups=x,\ny,\u00a0x", ".port= 80 "},
		},
		`web / [] [default] 0 {"a":1,"b":"it's"}`: {
			{`.options={"a":1,"b":"it's"}`},
			{`.options='{ "b": "it's", "a": 1, }'`},
			{`.options="{"a": 1, "b": "it's"}"`},
		},
	} {
		versions := map[string]bool{}
		for _, pairs := range spellings {
			l, err := readLabels(labelsOf(append([]string{".service=web"}, pairs...)...))
			s := l.service
			if got := fmt.Sprint(s.ID, " ", s.BasePath, " ", s.Domains, s.Groups, l.port, " ", optionsText(s)); err != nil || got != want {
				t.Errorf("%q gave %s (%v), want %s", pairs, got, err, want)
			}
			versions[l.version] = true
		}
		if len(versions) != 1 {
			t.Errorf("%s has the versions %v", want, versions)
		}
	}
}

func TestABadLabelIsNamed(t *testing.T) {
	for pair, want := range map[string]string{
		".service=":                           "ballast.service is empty",
		".service=a b":                        `ballast.service is "a b"`,
		".domain=a.test":                      `"ballast.domain" is unknown, and the nearest is ballast.domains`,
		"Ballast.Path=/a":                     "the nearest is ballast.path",
		"ballast_port=80":                     "the nearest is ballast.port",
		".port =80":                           "the nearest is ballast.port",
		".port=53/udp":                        `ballast.port is "53/udp"`,
		".port=8080:80":                       "one TCP port inside the container",
		".port=65536":                         "from 1 to 65535",
		".path=web":                           `ballast.path is "web", and must start with /`,
		".domains=https://a.test":             `ballast.domains[0] is "https://a.test"`,
		".domains=a.test;b.test":              "ballast.domains[0]",
		".groups=" + strings.Repeat("g", 200): "ballast.groups[0]",
		".options={a: 1}":                     "which is not JSON",
		".options=[1]":                        "must be a JSON object",
		`.options={"healthCheck":{}}`:         `write {"ballast": {"healthCheck": ...}}`,
		`.options={"ballast":{"rolout":1}}`:   `ballast.options: ballast has the unknown key "rolout", and the nearest right one is "rollout"`,
	} {
		if _, err := readLabels(labelsOf(".service=web", pair)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %s", pair, err, want)
		}
	}
}

func TestWhichContainersAreLabelled(t *testing.T) {
	for pairs, want := range map[string]bool{
		"": false, "service=web": false, "ballast-weight=1": false,
		".service=web": true, ".servcie=web": true, "ballast_service=web": true,
		".service=web com.docker.compose.oneoff=False": true, ".service=web com.docker.compose.oneoff=True": false,
	} {
		if IsLabelled(labelsOf(strings.Fields(pairs)...)) != want {
			t.Errorf("%s: want %v", pairs, want)
		}
	}
}

// A change of either would make a new release disown the upstreams of the one before, or hold back new containers.
func TestMarksStayTheSame(t *testing.T) {
	l, _ := readLabels(labelsOf(".service=web", ".domains=a.test", `.options={"a":1}`))
	if got := (mark{hostID("AB:CD", "host-1"), "0123456789ab", l.version}).String(); got != "docker:host-1-156a6770e2a1:0123456789ab:828033323aed" {
		t.Errorf("got %s", got)
	}
}

func TestAContainersAddress(t *testing.T) {
	ip := netip.MustParseAddr
	one := map[string]netip.Addr{"shop_front": ip("10.0.0.2")}
	two := map[string]netip.Addr{"shop_front": ip("10.0.0.2"), "back": ip("fd00::2")}
	on := func(bindings ...string) map[uint16][]netip.AddrPort {
		ports := map[uint16][]netip.AddrPort{80: nil}
		for _, binding := range bindings {
			ports[80] = append(ports[80], netip.MustParseAddrPort(binding))
		}
		return ports
	}
	for _, test := range []struct {
		c              Container
		l              labels
		hostAddr, want string
	}{
		{Container{Networks: one, Ports: on("0.0.0.0:1")}, labels{}, "", "[10.0.0.2:80] <nil>"},
		{Container{Networks: one, Ports: on()}, labels{port: 81}, "", "[10.0.0.2:81] <nil>"},
		{Container{Networks: one}, labels{}, "", "exposes no TCP port"},
		{Container{Networks: one, Ports: map[uint16][]netip.AddrPort{443: nil, 80: nil}}, labels{}, "", "ports [80 443], so it needs ballast.port"},
		{Container{Ports: on()}, labels{}, "", "no address on any network"},
		{Container{Networks: two, Ports: on()}, labels{}, "", "back, shop_front, so it needs ballast.network"},
		{Container{Networks: two, Ports: on()}, labels{network: "back"}, "", "[[fd00::2]:80] <nil>"},
		{Container{Networks: two, Ports: on(), Labels: labelsOf(composeProjectLabel + "=shop")}, labels{network: "front"}, "", "[10.0.0.2:80] <nil>"},
		{Container{Networks: one, Ports: on()}, labels{network: "back"}, "", `is "back", and it is only on shop_front`},
		{Container{HostNetwork: true, Ports: on()}, labels{}, "", "set BALLAST_DOCKER_HOST_ADDR"},
		{Container{HostNetwork: true, Ports: on()}, labels{}, "h.test", "[h.test:80] <nil>"},
		{Container{Networks: one, Ports: on()}, labels{}, "h.test", "port 80 is not published"},
		{Container{Ports: on("[::]:2", "0.0.0.0:1")}, labels{}, "h.test", "[h.test:1] <nil>"},
		{Container{Ports: on("[::]:2", "0.0.0.0:1")}, labels{}, "fd00::1", "[[fd00::1]:2] <nil>"},
		{Container{Ports: on("10.0.0.8:1", "10.0.0.9:2")}, labels{}, "10.0.0.9", "[10.0.0.9:2] <nil>"},
		{Container{Ports: on("10.0.0.8:1")}, labels{}, "h.test", "[10.0.0.8:1] <nil>"},
		{Container{Ports: on("127.0.0.1:1")}, labels{}, "localhost", "[127.0.0.1:1] <nil>"},
		{Container{Ports: on("127.0.0.1:1")}, labels{}, "10.0.0.9", "only on 127.0.0.1:1, which calls to 10.0.0.9 do not reach"},
	} {
		if got := fmt.Sprintln(addressesOf(test.c, test.l, test.hostAddr)); !strings.Contains(got, test.want) {
			t.Errorf("got %s want %s", got, test.want)
		}
	}
}

func TestWhichSignalsStop(t *testing.T) {
	for _, test := range []struct {
		stopSignal string
		signal     int
		want       bool
	}{
		{"", 15, true},
		{"", 9, true},
		{"", 2, true},
		{"", 1, false},
		{"", 3, false},
		{"", 0, false},
		{"SIGQUIT", 3, true},
		{"quit", 3, true},
		{"3", 3, true},
		{"SIGQUIT", 15, true},
		{"SIGQUIT", 1, false},
		{"SIGWINCH", 28, true},
		{"SIGUSR1", 10, true},
		{"SIGRTMIN+3", 37, true},
		{"RTMAX-1", 63, true},
	} {
		if (Container{StopSignal: test.stopSignal}).stops(test.signal) != test.want {
			t.Errorf("%+v", test)
		}
	}
}
