package rig

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"time"
)

// Caddy starts Caddy, which is changed through its admin API. It logs only errors, and saves nothing to disk.
func (l *Lab) Caddy(ctx context.Context, setup Setup) (Proxy, error) {
	config, err := l.newPeer("caddy.json", setup)
	if err != nil {
		return Proxy{}, err
	}
	proxy := Proxy{Addr: config.Addr, TLSAddr: config.TLSAddr}
	// Ballast lets a small heap grow further than Go does by default, so Caddy may too.
	env := []string{"GOGC=400", "XDG_CONFIG_HOME=" + config.dir, "XDG_DATA_HOME=" + config.dir}
	if proxy.Process, err = l.start(config.dir, env, "caddy", "run", "--config", config.file); err != nil {
		return Proxy{}, err
	}
	// Each change restarts the admin server, so a connection cannot be kept.
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	proxy.Change = func(ctx context.Context, _, to Service) error {
		dials := make([]map[string]string, len(to.Upstreams))
		for i, upstream := range to.Upstreams {
			dials[i] = map[string]string{"dial": upstream}
		}
		body, err := json.Marshal(dials)
		if err != nil {
			return err
		}
		// The restart can also cut a call, which is safe to repeat.
		gaveUp := Await(ctx, time.Millisecond, func() error {
			_, err = send(ctx, client, http.MethodPatch, "http://"+config.Admin+"/id/"+to.Name+"/upstreams", body)
			if cut, ok := errors.AsType[*url.Error](err); ok {
				return cut
			}
			return nil
		})
		if gaveUp != nil {
			return gaveUp
		}
		return err
	}
	return proxy, proxy.awaitTraffic(ctx, setup)
}
