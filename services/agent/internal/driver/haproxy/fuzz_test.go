package haproxy

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// A reply that is accepted has the words that are read from it, and gives nothing that a command could not name.
func FuzzReplies(f *testing.F) {
	for _, reply := range []string{
		"#<PID> <type> <reloads> <uptime>\n7 master 2 [failed: 0] 0d\n# workers\n9 worker 0 0d\n# old workers\n8 worker 1 0d\n\n",
		"Name: HAProxy\nCurrConns: 3\nStopping: 1\n\n",
		"0x1: proto=tcpv4 src=127.0.0.1:5 fe=ballast be=app srv=a scb=[8,1h]\n0x2: fe=GLOBAL be=<NONE> srv=<none>\n\n",
		"1\n# be_id be_name\n3 app 1 a 127.0.0.1 2 0 100 100 5 1 0 2 0 0 0 0 - 80 - 0 0 - - 0\n\n",
		"     9 : st=0x21 sv=app/a\n\n",
		"# pxname,wretr,wredis,addr\napp,1,2,127.0.0.1:80\n\n",
		"7 master 2 [failed: 0]\nx worker\n-1 worker\n", "CurrConns: -1\n", "addr,wretr,wredis\na,-1,0\n",
	} {
		f.Add(reply)
	}
	f.Fuzz(func(t *testing.T, reply string) {
		checkWorkerReplies(t, reply)
		checkServerReplies(t, reply)
	})
}

func checkWorkerReplies(t *testing.T, reply string) {
	if p, err := parseProcesses(reply); err == nil {
		for _, pid := range append(p.old, p.current) {
			if pid <= 0 || !strings.Contains(reply, fmt.Sprint(pid)) {
				t.Errorf("got the worker %d", pid)
			}
		}
	}
	if state, err := parseInfo(reply); err == nil && state.connections < 0 {
		t.Errorf("got %+v", state)
	}
	if open, err := parseCalls(reply); err == nil && (open.connections > strings.Count(reply, " srv=") || (open.connections == 0) != (len(open.servers) == 0)) {
		t.Errorf("got %+v", open)
	}
}

func checkServerReplies(t *testing.T, reply string) {
	table, _ := parseServers(reply)
	if again, _ := parseServers(reply + "\n" + strings.TrimPrefix(reply, "1\n")); table != nil && !reflect.DeepEqual(again, table) {
		t.Errorf("got %v, but from each row twice %v", table, again)
	}
	held, _ := parseSockets(reply)
	for id := range held.servers {
		if !strings.Contains(reply, " sv="+id.String()) || strings.ContainsAny(id.String(), " \n") {
			t.Errorf("got the server %q", id)
		}
	}
	counts, _ := parseStats(reply)
	for endpoint, count := range counts {
		if min(count.retries, count.errors, count.unanswered) < 0 {
			t.Errorf("%v has the counters %+v", endpoint, count)
		}
	}
}

// Only a call that a node answered without an error counts as its success, with the time that the record gives.
func FuzzRecord(f *testing.F) {
	for _, line := range []string{
		"app 127.0.0.1 80 200 12 +13 -- 0 0 1 -\n", "app ::1 80 504 -1 50 sH 0 0 0 -", "app 10.0.0.1 80 503 -1 3 SC +3 0 -1 -",
		"app - - 404 -1 0 LR 0 -1 -1 -", "app ::1 80 400 -1 1100 CH 0 0 0 -", "app ::1 80 -1 3 3 -- 0 0 0 -",
		"app ::1 80 200 99999999999999 1 -- 0 0 0 -", "app ::1 80 200 1 1 -- 0 0 0 0", "app ::1 80 500 1 1 -- 0 0 0 0",
	} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		r, _, ok := parseRecord(line)
		if !ok || !r.endpoint.IsValid() || r.try.Outcome != health.Success {
			return
		}
		var backend, ip, port string
		var status, toHeader int64
		if _, err := fmt.Sscanf(strings.Join(strings.Fields(line), " "), "%s %s %s %d %d", &backend, &ip, &port, &status, &toHeader); err != nil {
			t.Fatalf("got %+v from a record with %v", r, err)
		}
		if status < 100 || status >= 400 || int64(r.try.Latency/time.Millisecond) != toHeader || r.endpoint.Addr() != netip.MustParseAddr(ip) {
			t.Errorf("got %+v", r)
		}
	})
}

// The servers of any text can go into runtime commands as they are, and its comments change nothing.
func FuzzLayout(f *testing.F) {
	f.Add("backend app\n  server a 127.0.0.1:80 weight 5 check # note\n  server b host:80\n")
	f.Add("defaults\nlisten \"x\"\n bind :1,:2\n.if 1\nserver a [::1]:80\n.endif\nbackend b\nserver a;b 127.0.0.1:80")
	f.Fuzz(func(t *testing.T, text string) {
		l := readLayout(text, true)
		if other := readLayout("# one\n"+strings.ReplaceAll(text, "\n", "\n  # more\n"), true); !l.equalButWeights(other) || !l.canBecome(other) {
			t.Errorf("%+v is, with comments, %+v", l, other)
		}
		for backend, servers := range l.backends {
			for name, line := range servers {
				if strings.ContainsAny(backend+name+line.options, ";\n\\\"'") || !line.endpoint.IsValid() || line.weight > maxWeight {
					t.Errorf("got the server %s/%s: %+v", backend, name, line)
				}
			}
		}
	})
}
