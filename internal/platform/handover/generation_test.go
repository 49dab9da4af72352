package handover

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"weak"

	"github.com/ballast-lb/ballast/internal/testenv"
)

func TestAReplacedGenerationDoesNotKeepItsServices(t *testing.T) {
	t.Parallel()
	g, state := newGeneration("", nil), new([1 << 20]byte)
	g.BeforeYield(func() error { state[0]++; return nil })
	g.AfterYield(func(context.Context) { state[0]++ })
	kept := weak.Make(state)

	p := &process{stop: t.Context(), replaced: []*Generation{g}}
	p.finishReplaced()
	testenv.Eventually(t, func() error {
		runtime.GC()
		if kept.Value() != nil {
			return errors.New("the services' memory is still in use")
		}
		return nil
	})
	runtime.KeepAlive(g)
}
