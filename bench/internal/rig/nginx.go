package rig

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"
)

// Nginx starts a bare nginx. A change is the least that is safe: it writes one file, has
// it checked, signals the master, and waits until no earlier worker takes connections.
func (l *Lab) Nginx(ctx context.Context, setup Setup) (Proxy, error) {
	return l.nginx(ctx, setup, checkNginx)
}

// UncheckedNginx leaves out the check, as Ballast does where a change of upstreams alone needs a reload.
func (l *Lab) UncheckedNginx(ctx context.Context, setup Setup) (Proxy, error) {
	return l.nginx(ctx, setup, func(context.Context, *peer) error { return nil })
}

func (l *Lab) nginx(ctx context.Context, setup Setup, check func(context.Context, *peer) error) (Proxy, error) {
	setup.Services = slices.Clone(setup.Services)
	config, err := l.newPeer("nginx.conf", setup)
	if err != nil {
		return Proxy{}, err
	}
	proxy := Proxy{Addr: config.Addr}
	if proxy.Process, err = l.start(config.dir, nil, "nginx", nginxArgs(config)...); err != nil {
		return Proxy{}, err
	}
	proxy.Change = func(ctx context.Context, _, to Service) error {
		config.Services[slices.IndexFunc(config.Services, func(s Service) bool { return s.Name == to.Name })] = to
		if err := config.write(); err != nil {
			return err
		}
		if err := check(ctx, config); err != nil {
			return err
		}
		return reloadNginx(ctx, proxy.Process)
	}
	return proxy, proxy.awaitTraffic(ctx, setup)
}

func nginxArgs(config *peer) []string {
	return []string{"-e", "stderr", "-p", config.dir, "-c", config.path()}
}

func checkNginx(ctx context.Context, config *peer) error {
	if output, err := exec.CommandContext(ctx, "nginx", append(nginxArgs(config), "-t", "-q")...).CombinedOutput(); err != nil {
		return fmt.Errorf("nginx -t: %w: %s", err, output)
	}
	return nil
}

func reloadNginx(ctx context.Context, master *Process) error {
	earlier := descendants(master.pid())
	if err := master.command.Process.Signal(syscall.SIGHUP); err != nil {
		return err
	}
	active := func(pid string) bool {
		title := readProc(pid, "cmdline")
		return title != "" && !strings.Contains(title, "shutting down")
	}
	return Await(ctx, time.Millisecond, func() error {
		if slices.ContainsFunc(earlier, active) {
			return errors.New("an earlier nginx worker still takes connections")
		}
		return nil
	})
}

// FastBackends starts an nginx that answers on three addresses, at little cost beside a proxy's.
func (l *Lab) FastBackends(ctx context.Context) ([]string, error) {
	addrs := make([]string, 3)
	if err := l.FreeAddrs(&addrs[0], &addrs[1], &addrs[2]); err != nil {
		return nil, err
	}
	config, err := l.newPeer("backends.conf", Setup{Services: []Service{{Upstreams: addrs}}})
	if err != nil {
		return nil, err
	}
	process, err := l.start(config.dir, nil, "nginx", nginxArgs(config)...)
	if err != nil {
		return nil, err
	}
	return addrs, process.await(ctx, func() error { return get(addrs[0], "/") })
}
