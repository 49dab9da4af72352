package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
)

// TestCommandLine runs each script in testdata/cli. One has a `ballast serve` of its own, with the
// key in $BALLAST_AUTH_KEY, backends a, b and c at $A, $B and $C, a closed port at $NOWHERE, and these commands.
// $A2, $B2 and $C2 reach the same backends through the name localhost, which counts as another host.
//
//	answers PATH NAME...   the load balancer sends the path to just these backends or statuses
//	hold NAME PATH, release   a call stays open on a backend, and ends
//	load PATH, crash NAME  calls keep coming; a backend dies
//	await FILE PATTERN     waits until a file matches
//	abandon GROUP          an agent joins the group, and leaves
//	agent pause|resume     a second agent of the default group stands still, and goes on
//	serve stop|start
func TestCommandLine(t *testing.T) {
	t.Parallel()
	scripts, err := filepath.Glob("testdata/cli/*.txtar")
	if err != nil || len(scripts) == 0 {
		t.Fatal(scripts, err)
	}
	for _, script := range scripts {
		t.Run(strings.TrimSuffix(filepath.Base(script), ".txtar"), func(t *testing.T) {
			t.Parallel()
			s := &stage{t: t, serve: start(t, "serve", "BALLAST_AUTH_KEY=secret", "BALLAST_AGENT_ID=lb-1", "BALLAST_AGENT_TIMEOUT=5m"), backends: map[string]*backend.Backend{}}
			testscript.Run(t, testscript.Params{Files: []string{script}, Setup: s.setUp, Cmds: s.commands(), RequireExplicitExec: true})
		})
	}
}

// stage is what a script acts on.
type stage struct {
	t            *testing.T
	serve, agent *process
	backends     map[string]*backend.Backend
	held         *backend.HeldCall
}

func (s *stage) setUp(env *testscript.Env) error {
	for _, name := range []string{"a", "b", "c"} {
		s.backends[name] = backend.Start(s.t, name)
		env.Setenv(strings.ToUpper(name), s.backends[name].Addr)
		env.Setenv(strings.ToUpper(name)+"2", strings.Replace(s.backends[name].Addr, "127.0.0.1", "localhost", 1))
	}
	env.Setenv("PATH", filepath.Dir(binary)+string(os.PathListSeparator)+env.Getenv("PATH"))
	env.Setenv("GORACE", "atexit_sleep_ms=0")
	env.Setenv("BALLAST_URL", s.serve.URL)
	env.Setenv("BALLAST_AUTH_KEY", "secret")
	env.Setenv("NOWHERE", testenv.FreeAddr(s.t))
	return nil
}

func (s *stage) commands() map[string]func(*testscript.TestScript, bool, []string) {
	return map[string]func(*testscript.TestScript, bool, []string){
		"answers": func(ts *testscript.TestScript, _ bool, args []string) {
			ts.Check(backend.AnsweredBy(s.serve.url(args[0]), args[1:]))
		},
		"hold": func(_ *testscript.TestScript, _ bool, args []string) {
			s.held = s.backends[args[0]].Hold(s.t, s.serve.url(args[1]))
		},
		"release": func(ts *testscript.TestScript, _ bool, _ []string) { ts.Check(s.held.Finish()) },
		"load": func(ts *testscript.TestScript, _ bool, args []string) {
			load := backend.StartLoad(s.t, s.serve.url(args[0]), 1)
			ts.Defer(func() { _ = load.Stop() })
		},
		"crash": func(_ *testscript.TestScript, _ bool, args []string) { s.backends[args[0]].Kill() },
		"await": func(ts *testscript.TestScript, _ bool, args []string) {
			testenv.Eventually(s.t, func() error {
				if text, _ := os.ReadFile(ts.MkAbs(args[0])); !regexp.MustCompile("(?m)" + args[1]).Match(text) {
					return fmt.Errorf("%s does not match %s:\n%s", args[0], args[1], text)
				}
				return nil
			})
		},
		"abandon": func(_ *testscript.TestScript, _ bool, args []string) {
			s.serve.join("agent", "BALLAST_GROUP="+args[0]).stop()
		},
		"agent": func(_ *testscript.TestScript, _ bool, args []string) {
			if s.agent == nil {
				s.agent = s.serve.join("agent")
			}
			s.agent.signal(map[string]syscall.Signal{"pause": syscall.SIGSTOP, "resume": syscall.SIGCONT}[args[0]])
		},
		"serve": func(_ *testscript.TestScript, _ bool, args []string) {
			map[string]func(){"stop": s.serve.stop, "start": s.serve.start}[args[0]]()
		},
	}
}
