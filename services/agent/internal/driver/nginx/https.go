package nginx

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
)

// certMapFile leads from the name that a client asks for to a file of the [certFolder].
const certMapFile = "certificates.conf"

// SetCertificates implements [driver.TLSServer]. Without Lua, nginx cannot test whether a file exists during a handshake.
// It has a map of the names instead, so the first certificate for a name takes a reload.
func (d *Driver) SetCertificates(ctx context.Context, set certs.Set) error {
	m, ok := d.nginx.(*managed)
	if !ok || m.certs == nil {
		return errors.New("nginx has no address for HTTPS")
	}
	d.starting.Lock()
	defer d.starting.Unlock()
	earlier, err := m.certs.replace(set)
	if err != nil || m.lua {
		return err
	}
	if err := d.mapCertificates(ctx, m, set); err != nil {
		_, undoErr := m.certs.replace(earlier)
		return errors.Join(err, undoErr)
	}
	return nil
}

func (d *Driver) mapCertificates(ctx context.Context, m *managed, set certs.Set) error {
	d.Mu.Lock()
	defer d.Mu.Unlock()
	earlier := m.certHosts
	m.certHosts = slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Clone(earlier), maps.Keys(set.ByHost)))))
	if !d.started || len(m.certHosts) == len(earlier) {
		return nil
	}
	d.Log.InfoContext(ctx, "reloading nginx for a certificate with a new name, since nginx has no Lua module")
	d.reindex = true
	err := d.Update(ctx, renderedServices{}, driver.Change{})
	if d.reindex = false; err != nil {
		m.certHosts = earlier
	}
	return err
}

// certMap returns the content of [certMapFile]. The hosts hold only the characters of a name, after any "*.".
func certMap(hosts []string) string {
	var exact, wildcards strings.Builder
	for _, host := range hosts {
		out := &exact
		name, isWildcard := strings.CutPrefix(host, "*.")
		if isWildcard {
			out = &wildcards
		}
		// The backslash keeps a name such as "default" from being read as a keyword.
		fmt.Fprintf(out, "    %s %s;\n", quote(`\`+name), quote(host))
	}
	return fmt.Sprintf(`# Written by Ballast, which undoes any edit.
map $ssl_server_name $ballast_parent_name { "~^[^.]*\.(.+)$" $1; }
map $ballast_parent_name $ballast_wildcard_file {
    default %q;
%s}
map $ssl_server_name $ballast_certificate_file {
    default $ballast_wildcard_file;
%s}
`, defaultCertFile, &wildcards, &exact)
}

// tendCertificates deletes the keys that only an earlier agent served, and keeps the others as they were written.
func (d *Driver) tendCertificates(m *managed) {
	var err error
	if m.certs == nil {
		err = os.RemoveAll(filepath.Join(d.Dir, certDir))
	} else {
		err = m.certs.prune()
		d.Go(func(ctx context.Context) {
			for backoff.Sleep(ctx, d.RepairInterval) == nil {
				if err := m.certs.repair(); err != nil {
					d.Log.ErrorContext(ctx, "cannot repair nginx's copies of the certificates", "cause", err)
				}
			}
		})
	}
	if err != nil {
		d.Log.Warn("cannot delete the certificates of an earlier agent", "cause", err)
	}
}
