package haproxy

import (
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
)

// factory makes drivers from cfg, for the address and folder that a test is given.
func factory(cfg Config) drivertest.Factory {
	return func(t *testing.T, addr, dir string) driver.Driver {
		cfg := cfg
		cfg.Binary, cfg.Addr, cfg.Dir = testenv.Program(t, "haproxy"), addr, dir
		d, err := New(cfg, testenv.Log(t))
		if err != nil {
			t.Fatal(err)
		}
		return d
	}
}

func TestDriverSuite(t *testing.T) {
	t.Parallel()
	drivertest.Run(t, factory(Config{}))
}

func TestAdaptiveSuite(t *testing.T) {
	t.Parallel()
	drivertest.RunAdaptive(t, factory(Config{Weights: true}))
}
