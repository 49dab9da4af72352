package rig

import (
	"embed"
	"os"
	"path/filepath"
	"strings"
	"text/template"
	"time"
)

//go:embed configs
var configFiles embed.FS

var configs = template.Must(template.ParseFS(configFiles, "configs/*"))

// peer is what a peer's configuration file is made from.
type peer struct {
	Setup
	Addr, Admin string
	// These are set for HTTPS.
	TLSAddr, CertDir string
	Failures         int
	Ejection         time.Duration

	dir, file string
}

func (l *Lab) newPeer(file string, setup Setup) (p *peer, err error) {
	p = &peer{Setup: setup, Failures: failuresToEject, Ejection: ejection, file: file}
	if p.dir, err = l.Folder(); err != nil {
		return nil, err
	}
	if err := l.FreeAddrs(&p.Addr, &p.Admin); err != nil {
		return nil, err
	}
	if setup.HTTPS {
		if p.TLSAddr, p.CertDir, err = l.forHTTPS(); err != nil {
			return nil, err
		}
	}
	return p, p.write()
}

func (p *peer) write() error {
	var text strings.Builder
	if err := configs.ExecuteTemplate(&text, p.file, p); err != nil {
		return err
	}
	return os.WriteFile(p.path(), []byte(text.String()), 0o644)
}

func (p *peer) path() string { return filepath.Join(p.dir, p.file) }
