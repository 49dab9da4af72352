package agent

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
)

// certificateScanEvery leaves most of the promised 10 s for the proxy to take a certificate up.
const certificateScanEvery = 2 * time.Second

// followCertificates gives the driver the folder's certificates now, and whenever they change until stop is called.
func (a *Agent) followCertificates(ctx context.Context) (stop func(), err error) {
	server, ok := a.driver.(certs.Server)
	if !ok || a.config.ProxyCertDir == "" {
		return func() {}, nil
	}
	folder, err := certs.Open(a.config.ProxyCertDir, filepath.Join(a.dir, "certs"), a.log)
	if err != nil {
		return nil, fmt.Errorf("BALLAST_PROXY_CERT_DIR must be a folder that the agent can read: %w", err)
	}
	served := folder.Scan(time.Now())
	if err := server.SetCertificates(ctx, served); err != nil {
		return nil, fmt.Errorf("give the proxy its certificates: %w", err)
	}
	a.metrics.setCertificates(served, folder.Problems(), nil)

	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	done := make(chan struct{})
	go func() {
		defer close(done)
		var refusal error
		for backoff.Sleep(ctx, certificateScanEvery) == nil {
			served, refusal = a.updateCertificates(ctx, server, served, folder.Scan(time.Now()), refusal)
			a.metrics.setCertificates(served, folder.Problems(), refusal)
		}
	}()
	return func() { cancel(); <-done }, nil
}

// updateCertificates returns the set that is served afterwards, and why that is not the wanted one.
func (a *Agent) updateCertificates(ctx context.Context, server certs.Server, served, wanted certs.Set, lastRefusal error) (certs.Set, error) {
	if wanted.Equal(served) {
		return served, nil
	}
	err := server.SetCertificates(ctx, wanted)
	if err == nil {
		return wanted, nil
	}
	if lastRefusal == nil && ctx.Err() == nil {
		a.log.Error("the proxy refused the new certificates, so the earlier ones serve on", "cause", err)
	}
	return served, err
}
