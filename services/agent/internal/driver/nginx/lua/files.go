package lua

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const (
	controlDir    = "control"
	controlSocket = controlDir + "/socket"
	indexFile     = "nodes/index"

	// ServerConfig is the line for each server block, which answers for a service with no nodes.
	ServerConfig = "location @ballast_no_nodes { return 503; }"
)

// sockets lists those that http.conf listens on.
func sockets(h2c bool) []string {
	names := []string{controlSocket, "502.sock", "503.sock", "504.sock"}
	if h2c {
		names = append(names, "h2c-502.sock", "h2c-503.sock", "h2c-504.sock")
	}
	return names
}

// Weights holds a number above zero for each endpoint of a service.
type Weights map[netip.AddrPort]int

// String spells the weights as the balancer reads them.
func (w Weights) String() string {
	words := make([]string, 0, len(w))
	for _, endpoint := range slices.SortedFunc(maps.Keys(w), netip.AddrPort.Compare) {
		words = append(words, fmt.Sprintf("%s=%d", endpoint, w[endpoint]))
	}
	return strings.Join(words, " ")
}

// NodesFile returns the name of the file that holds the [Weights] of an upstream block.
func NodesFile(block string) string { return "nodes/" + block }

// SharedFiles returns, by name, the files that the balancer needs to serve these upstream blocks.
func SharedFiles(blocks []string) map[string]string {
	return map[string]string{scriptFile: script, certScriptFile: certScript, indexFile: strings.Join(slices.Sorted(slices.Values(blocks)), "\n")}
}

// ServedAll reports whether the balancer serves every upstream block of the files in dir. Each has a file in blockDir.
func ServedAll(dir, blockDir string) bool {
	index, indexErr := os.ReadFile(filepath.Join(dir, indexFile))
	blocks, err := os.ReadDir(filepath.Join(dir, blockDir))
	return indexErr == nil && (err == nil || errors.Is(err, fs.ErrNotExist)) && len(strings.Fields(string(index))) == len(blocks)
}

// MakeSocketFolder must be called before nginx reads its files in dir.
func MakeSocketFolder(dir string) error { return os.MkdirAll(filepath.Join(dir, controlDir), 0o700) }

// RemoveSockets removes the sockets that a killed nginx left in dir, which would keep the next from starting.
func RemoveSockets(dir string) error {
	for _, name := range sockets(true) {
		if err := os.Remove(filepath.Join(dir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// LostSocket reports whether a socket of the nginx in dir has been removed. Only a restart makes it again.
func LostSocket(dir string, h2c bool) bool {
	return slices.ContainsFunc(sockets(h2c), func(name string) bool {
		_, err := os.Stat(filepath.Join(dir, name))
		return errors.Is(err, fs.ErrNotExist)
	})
}
