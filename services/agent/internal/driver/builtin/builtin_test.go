package builtin_test

import (
	"log/slog"
	"testing"

	"go.uber.org/goleak"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/builtin"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newDriver(_ *testing.T, addr, _ string) driver.Driver {
	return builtin.New(builtin.Config{Addr: addr}, slog.New(slog.DiscardHandler))
}

func TestSuite(t *testing.T) { drivertest.Run(t, newDriver) }
