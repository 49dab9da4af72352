package driver

import (
	"reflect"
	"testing"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestNodesMergesGroupsAndPrefersResolvedAddresses(t *testing.T) {
	got, err := Service{Upstreams: []lbr.Upstream{
		{Address: "web"},
		{Address: "10.0.0.2:81", Weight: lbr.NewWeight(5)},
		{Address: "WEB:80", Group: "canary", ResolvedAddress: "10.0.0.1:80", Weight: lbr.NewWeight(300)},
	}}.Nodes()
	want := []Node{
		{Address: "web:80", Name: "web", Target: "10.0.0.1:80", Weight: 300},
		{Address: "10.0.0.2:81", Name: "10.0.0.2:81", Target: "10.0.0.2:81", Weight: 5},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v and error %v, want %v", got, err, want)
	}
}
