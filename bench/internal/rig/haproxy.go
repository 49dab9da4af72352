package rig

import (
	"context"
	"fmt"
	"io"
	"net"
	"strings"
)

// HAProxy starts a bare HAProxy. A change is one exchange with its runtime API, and is in no file.
func (l *Lab) HAProxy(ctx context.Context, setup Setup) (Proxy, error) {
	config, err := l.newPeer("haproxy.cfg", setup)
	if err != nil {
		return Proxy{}, err
	}
	proxy := Proxy{Addr: config.Addr}
	if proxy.Process, err = l.start(config.dir, nil, "haproxy", "-db", "-f", config.file); err != nil {
		return Proxy{}, err
	}
	proxy.Change = func(_ context.Context, from, to Service) error {
		var commands []string
		for _, upstream := range to.Without(from) {
			commands = append(commands, fmt.Sprintf("add server %s/%s %[2]s; enable server %[1]s/%[2]s", to.Name, upstream))
		}
		for _, upstream := range from.Without(to) {
			commands = append(commands, fmt.Sprintf("disable server %s/%s", to.Name, upstream))
		}
		return tellHAProxy(config.Admin, strings.Join(commands, "; "))
	}
	return proxy, proxy.awaitTraffic(ctx, setup)
}

// tellHAProxy does not judge the reply. Calls through the proxy show whether the commands took effect.
func tellHAProxy(addr, commands string) error {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err = fmt.Fprintln(conn, commands); err == nil {
		_, err = io.Copy(io.Discard, conn)
	}
	return err
}
