package haproxy

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
)

// maxPayload keeps a chain and its key inside the worker's buffer, which is tune.bufsize.
const maxPayload = 36 << 10

// SetCertificates implements [certs.Server]. It uses the runtime API, and reloads only if that fails.
func (d *Driver) SetCertificates(ctx context.Context, set certs.Set) error {
	if d.TLSAddr == "" {
		return errors.New("haproxy has no address for HTTPS")
	}
	next, err := newCertificates(set)
	if err != nil {
		return err
	}
	d.starting.Lock()
	defer d.starting.Unlock()
	d.Mu.Lock()
	defer d.Mu.Unlock()
	previous := d.keys.wanted
	if d.keys.wanted = next; !d.started {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	if err = errors.Join(d.Set.ForgetLoaded(), d.keys.write()); err == nil {
		err = d.loadCertificates(ctx, previous, next)
	}
	if err != nil {
		d.keys.wanted = previous
		return errors.Join(err, d.keys.write())
	}
	return nil
}

// loadCertificates puts into effect what the keys' folder holds. After an error HAProxy has the previous certificates,
// or diverged is set.
func (d *Driver) loadCertificates(ctx context.Context, previous, next *certificates) error {
	err := next.checkSizes(previous)
	undo := func() {}
	if err == nil {
		if err = d.workers.master.setCertificates(ctx, previous, next); err == nil {
			return nil
		}
		undo = func() {
			d.haproxy.diverged = d.workers.master.setCertificates(ctx, next, previous) != nil || d.haproxy.diverged
		}
	}
	if d.Set.Stale() {
		undo()
		return fmt.Errorf("%w, and a reload would also load a change that was sent with noReload", err)
	}
	d.Log.WarnContext(ctx, "cannot change certificates through haproxy's runtime API; reloading", "cause", err)
	if err = d.Update(ctx, renderedServices{}, driver.Change{ForceReload: true}); err != nil {
		undo()
	}
	return err
}

// checkSizes refuses what is new since previous, and too long for a runtime command.
func (c *certificates) checkSizes(previous *certificates) error {
	var changed []listEntry
	if !samePEM(c.fallback, previous.fallback) {
		changed = append(changed, listEntry{certificate: c.fallback})
	}
	for file, entry := range c.entries {
		if _, known := previous.entries[file]; !known {
			changed = append(changed, entry)
		}
	}
	for _, entry := range changed {
		if len(entry.certificate.PEM()) > maxPayload || len(entry.filters) > maxLine {
			return fmt.Errorf("the certificate %q is too large for HAProxy's runtime API", entry.certificate.Name)
		}
	}
	return nil
}

func samePEM(a, b *certs.Certificate) bool { return string(a.PEM()) == string(b.PEM()) }

// setCertificates changes the certificates of the current worker. It also undoes a change that failed part way. Entries
// are added before any is deleted, so that each host has its old or its new certificate at every moment.
func (m master) setCertificates(ctx context.Context, from, to *certificates) error {
	running, err := m.processes(ctx)
	if err != nil {
		return err
	}
	w := certificateWorker{m, running.current}
	listed, err := w.listed(ctx)
	if err != nil {
		return err
	}
	for file, entry := range to.entries {
		if listed[file] {
			continue
		}
		if err := w.add(ctx, file, entry); err != nil {
			return err
		}
	}
	if err := w.setDefault(ctx, from, to); err != nil {
		return err
	}
	for file := range from.entries {
		if _, kept := to.entries[file]; kept {
			continue
		}
		if err := w.remove(ctx, file, listed[file]); err != nil {
			return err
		}
	}
	return nil
}

// certificateWorker runs the commands for certificates in one worker.
type certificateWorker struct {
	master master
	pid    int
}

// expect runs a command whose reply has this text if it worked.
func (w certificateWorker) expect(ctx context.Context, command, success string) (reply string, err error) {
	if reply, err = w.master.send(ctx, w.pid, []string{command}); err == nil && !strings.Contains(reply, success) {
		err = unexpected(command, reply)
	}
	return reply, err
}

// listed returns the files in the worker's list.
func (w certificateWorker) listed(ctx context.Context) (map[string]bool, error) {
	reply, err := w.expect(ctx, "show ssl crt-list "+keyPath(listFile), keyPath(defaultFile))
	files := map[string]bool{}
	for word := range strings.FieldsSeq(reply) {
		if file, ok := strings.CutPrefix(word, keyPath("")); ok {
			files[file] = true
		}
	}
	return files, err
}

func (w certificateWorker) add(ctx context.Context, file string, entry listEntry) error {
	// This is refused if an earlier try has left the name, which does no harm.
	if _, err := w.master.send(ctx, w.pid, []string{"new ssl cert " + keyPath(file)}); err != nil {
		return err
	}
	if err := w.store(ctx, file, entry.certificate); err != nil {
		return err
	}
	command := "add ssl crt-list " + keyPath(listFile)
	reply, err := w.master.upload(ctx, w.pid, command, entry.line(file))
	if err == nil && !strings.Contains(reply, "Success!") {
		return fmt.Errorf("the certificate %q: %w", entry.certificate.Name, unexpected(command, reply))
	}
	return err
}

// store replaces the chain and key that the worker holds under a file's name.
func (w certificateWorker) store(ctx context.Context, file string, certificate *certs.Certificate) error {
	reply, err := w.master.upload(ctx, w.pid, "set ssl cert "+keyPath(file), string(certificate.PEM()))
	if err == nil && !strings.HasPrefix(strings.TrimSpace(reply), "Transaction") {
		// The reply may quote the key.
		err = errors.New("HAProxy refused `set ssl cert`")
	}
	if err == nil {
		_, err = w.expect(ctx, "commit ssl cert "+keyPath(file), "Success!")
	}
	if err != nil {
		// A transaction that stays open would stop every later one.
		_, _ = w.master.send(ctx, w.pid, []string{"abort ssl cert " + keyPath(file)})
		return fmt.Errorf("the certificate %q: %w", certificate.Name, err)
	}
	return nil
}

func (w certificateWorker) setDefault(ctx context.Context, from, to *certificates) error {
	// With no certificate left, the placeholder still takes the place of the last key.
	show := "; show acl " + keyPath(switchFile)
	if !to.served {
		if reply, err := w.expect(ctx, "clear acl "+keyPath(switchFile)+show, ""); err != nil {
			return err
		} else if strings.TrimSpace(reply) != "" {
			return unexpected("clear acl", reply)
		}
	}
	if !samePEM(from.fallback, to.fallback) {
		if err := w.store(ctx, defaultFile, to.fallback); err != nil {
			return err
		}
	}
	if to.served && !from.served {
		_, err := w.expect(ctx, "add acl "+keyPath(switchFile)+" "+switchedOn+show, " "+switchedOn+"\n")
		return err
	}
	return nil
}

func (w certificateWorker) remove(ctx context.Context, file string, listed bool) error {
	if listed {
		if _, err := w.expect(ctx, "del ssl crt-list "+keyPath(listFile)+" "+keyPath(file), "deleted"); err != nil {
			return err
		}
	}
	// This only frees memory, so a refusal is no error.
	_, err := w.master.send(ctx, w.pid, []string{"del ssl cert " + keyPath(file)})
	return err
}
