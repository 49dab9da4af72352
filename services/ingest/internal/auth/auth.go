// Package auth decides which callers may use a route of the HTTP API.
package auth

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Access is the permission that a route requires.
type Access int

// The permissions. Write needs a key if authentication is on, and the reads need one if reads are closed.
const (
	Write Access = iota
	// Master needs the master key, whether or not authentication is on.
	Master
	Read
	ReadState
)

// keyTimeout is short, because it is part of the time for an answer.
const keyTimeout = 250 * time.Millisecond

var (
	errNeedsKey       = apierror.New(http.StatusForbidden, "this call needs a valid key, as ?authkey= or as a bearer token")
	errNeedsMasterKey = apierror.New(http.StatusForbidden, "this call needs BALLAST_MASTER_KEY, as ?authkey= or as a bearer token")
	errForeignPage    = apierror.New(http.StatusForbidden, "without authentication, a web page may make changes only through localhost or an IP address")
)

// Config holds the settings of ingest that have these names.
type Config struct {
	AuthKey, MasterKey    string
	CloseReads, OpenState bool
}

// Authorizer checks the keys of calls. It is safe for concurrent use.
type Authorizer struct {
	config   Config
	sessions *session.Holder

	mu sync.Mutex
	// keys caches the stored keys by hash, for when the store does not answer.
	keys map[string]record.Key
}

// New returns an authorizer with no cached keys.
func New(config Config, sessions *session.Holder) *Authorizer {
	return &Authorizer{config: config, sessions: sessions, keys: map[string]record.Key{}}
}

// Check returns nil if the call has the permission.
func (a *Authorizer) Check(r *http.Request, access Access) error {
	if access == Write && a.config.AuthKey == "" && mayBeDNSRebinding(r) {
		return errForeignPage
	}
	err := a.checkKey(r.Context(), access, r.URL.Query().Get("authkey"))
	// Either key is enough, because a gateway may add a token of its own.
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if apierror.HasCode(err, http.StatusForbidden) && strings.EqualFold(scheme, "Bearer") {
		err = a.checkKey(r.Context(), access, strings.TrimSpace(token))
	}
	return err
}

// mayBeDNSRebinding reports whether a browser uses a host name that another site
// could have pointed at this server, which would make its page look same-origin.
func mayBeDNSRebinding(r *http.Request) bool {
	host := (&url.URL{Host: r.Host}).Hostname()
	return r.Header.Get("Origin") != "" && host != "localhost" && net.ParseIP(host) == nil
}

func (a *Authorizer) checkKey(ctx context.Context, access Access, key string) error {
	switch c := a.config; {
	case access == Master && !matches(key, c.MasterKey):
		return errNeedsMasterKey
	case access == Master,
		c.AuthKey == "",
		access == Read && !c.CloseReads,
		access == ReadState && (!c.CloseReads || c.OpenState),
		matches(key, c.AuthKey):
		return nil
	case key == "":
		return errNeedsKey
	default:
		return a.checkStoredKey(ctx, Hash(key))
	}
}

// Hash returns the form in which a key is stored and compared, so that timing reveals nothing about it.
func Hash(key string) string {
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:])
}

func matches(key, secret string) bool {
	return secret != "" && subtle.ConstantTimeCompare([]byte(Hash(key)), []byte(Hash(secret))) == 1
}

// checkStoredKey asks the store each time, so that a key expires on every ingest at once.
func (a *Authorizer) checkStoredKey(ctx context.Context, hash string) error {
	key, err := session.Use(ctx, a.sessions, keyTimeout, func(ctx context.Context, s *store.Store) (record.Key, error) {
		return s.Config.Key(ctx, hash)
	})
	known := true
	switch {
	case errors.Is(err, jskv.ErrNotFound):
		return errNeedsKey
	case err == nil:
		a.cache(key)
	default:
		// A request that comes during an election must still be accepted, so that its write is retried.
		key, known = a.CachedKey(hash)
	}
	if !known {
		return err
	}
	if key.Revoked || (key.ExpiredAt != 0 && key.ExpiredAt <= time.Now().UnixMilli()) {
		return errNeedsKey
	}
	return nil
}

// WatchKeys caches every stored key and each change, until ctx ends or the watch fails.
func (a *Authorizer) WatchKeys(ctx context.Context, s *store.Store) error {
	watcher, err := s.Config.WatchKeys(ctx)
	if err != nil {
		return err
	}
	return watcher.Run(ctx, func(entry jskv.Entry[record.Key]) { a.cache(entry.Value) })
}

func (a *Authorizer) cache(key record.Key) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.keys[key.Hash] = key
}

// CachedKey returns a stored key as it was last seen.
func (a *Authorizer) CachedKey(hash string) (record.Key, bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	key, ok := a.keys[hash]
	return key, ok
}
