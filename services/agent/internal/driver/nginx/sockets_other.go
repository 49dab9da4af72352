//go:build !linux

package nginx

import "errors"

var errNoProc = errors.New("only Linux shows another process's connections")

func openSockets(int) (map[uint64]bool, error) { return nil, errNoProc }

func tcpTable(int) (map[uint64]socket, error) { return nil, errNoProc }
