package accesslog

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/ballast-lb/ballast/internal/testenv"
)

func open(t *testing.T, path string) *Log {
	t.Helper()
	l, err := Open(path, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func read(path string) string {
	text, _ := os.ReadFile(path) // A file that is not there yet has no lines.
	return string(text)
}

func awaitLines(t *testing.T, path string, want int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := strings.Count(read(path), "\n"); got != want {
			return fmt.Errorf("%s has %d lines, want %d", path, got, want)
		}
		return nil
	})
}

func TestALine(t *testing.T) {
	path := filepath.Join(t.TempDir(), "access.log")
	l := open(t, path)
	l.Record(Entry{
		Time: time.Date(2026, 1, 2, 4, 4, 5, 6e6, time.FixedZone("", 3600)), Service: "web", Upstream: "10.0.0.1:80", Client: "192.0.2.1",
		Scheme: "https", Protocol: "HTTP/2.0", Method: "POST", Host: "a.test", URI: "/x?a=1&b=<2>", UserAgent: "curl/8",
		Status: 200, GRPCStatus: new(0), Bytes: 12, UpstreamTime: 1500 * time.Microsecond, Duration: 2 * time.Second,
	})
	l.Close(t.Context())
	const want = `{"time":"2026-01-02T03:04:05.006Z","service":"web","upstream":"10.0.0.1:80","client":"192.0.2.1","scheme":"https",` +
		`"protocol":"HTTP/2.0","method":"POST","host":"a.test","uri":"/x?a=1&b=<2>","userAgent":"curl/8","status":200,"grpcStatus":0,` +
		`"bytes":12,"upstreamMs":1.5,"durationMs":2000}` + "\n"
	if got := read(path); got != want {
		t.Errorf("got  %swant %s", got, want)
	}
}

func TestUsersTextStaysText(t *testing.T) {
	path := filepath.Join(t.TempDir(), "access.log")
	l := open(t, path)
	l.Record(Entry{URI: "\"}\n{\"status\":1,\x1b[2J\xff", UserAgent: strings.Repeat("é", longestText), Status: 200})
	l.Close(t.Context())
	text := read(path)
	var got line
	if err := json.Unmarshal([]byte(text), &got); err != nil || !utf8.ValidString(text) || strings.ContainsAny(strings.TrimSpace(text), "\n\x1b") {
		t.Fatalf("%q is not one line of JSON (%v)", text, err)
	}
	if got.URI != "\"}\n{\"status\":1,\x1b[2J\ufffd" || len(got.UserAgent) != longestText || got.Status != 200 {
		t.Errorf("read back %+.60v", got)
	}
}

func TestRotationNeedsNoSignal(t *testing.T) {
	for name, rotate := range map[string]func(string) error{
		"renamed":   func(path string) error { return os.Rename(path, path+".1") },
		"removed":   os.Remove,
		"truncated": func(path string) error { return os.Truncate(path, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "access.log")
			l := open(t, path)
			l.Record(Entry{URI: "/before"})
			awaitLines(t, path, 1)
			if err := rotate(path); err != nil {
				t.Fatal(err)
			}
			l.Record(Entry{URI: "/after"})
			l.Close(t.Context())
			var got line
			if err := json.Unmarshal([]byte(read(path)), &got); err != nil || got.URI != "/after" {
				t.Errorf("the new file has %q (%v)", read(path), err)
			}
		})
	}
}

func TestAnOutputThatStallsHoldsUpNoCall(t *testing.T) {
	path := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	reader, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	l := open(t, path)
	for range 2 * queueLength {
		l.Record(Entry{URI: "/x"})
	}
	if l.Dropped() == 0 {
		t.Error("nothing was dropped, though nobody reads")
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	l.Close(ended)

	// With the reader gone, the rest cannot be written, and is counted too.
	dropped := l.Dropped()
	_ = reader.Close()
	if l.Close(t.Context()); l.Dropped() == dropped {
		t.Error("lines that could not be written were not counted")
	}
}
