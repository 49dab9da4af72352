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
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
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
	// Submit is Write for a call whose sender may only poll after a 504. If the store
	// cannot say whether its key is valid, the check is left to the write, which is retried.
	// So its handler must do nothing but pass the caller to a write.
	Submit
	// Master needs the master key, whether or not authentication is on.
	Master
	Read
	ReadState
)

const (
	// keyTimeout is short, because it is part of the time for an answer.
	keyTimeout = 250 * time.Millisecond
	// longestOwner bounds what is stored of a key's owner with each request.
	longestOwner = 200
)

var (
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
	keys     keyCache
}

// New returns an authorizer with no cached keys.
func New(config Config, sessions *session.Holder) *Authorizer {
	return &Authorizer{config: config, sessions: sessions}
}

// Check returns who makes the call, or an error if it lacks the permission.
func (a *Authorizer) Check(r *http.Request, access Access) (requests.Caller, error) {
	keys := keysIn(r)
	carries := func(secret string) bool {
		return slices.ContainsFunc(keys, func(key string) bool { return matches(key, secret) })
	}
	switch c := a.config; {
	case access == Master && !carries(c.MasterKey):
		return requests.Caller{}, errNeedsMasterKey
	case (access == Write || access == Submit) && c.AuthKey == "" && mayBeDNSRebinding(r):
		return requests.Caller{}, errForeignPage
	case access == Master,
		c.AuthKey == "",
		access == Read && !c.CloseReads,
		access == ReadState && (!c.CloseReads || c.OpenState):
		return requests.Caller{Sender: lbr.Sender{Via: lbr.ViaHTTP}}, nil
	case carries(c.AuthKey):
		return requests.Caller{Sender: lbr.Sender{Via: lbr.ViaHTTP, Key: lbr.SharedKey}}, nil
	case len(keys) == 0:
		return requests.Caller{}, requests.DeniedError{}
	default:
		return a.checkStored(r.Context(), access, lists.Map(keys, Hash))
	}
}

// keysIn returns the keys of a call. Any one is enough, because a gateway may add a token of its own.
func keysIn(r *http.Request) []string {
	keys := []string{r.URL.Query().Get("authkey")}
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		keys = append(keys, strings.TrimSpace(token))
	}
	return slices.DeleteFunc(keys, func(key string) bool { return key == "" })
}

// mayBeDNSRebinding reports whether a browser uses a host name that another site
// could have pointed at this server, which would make its page look same-origin.
func mayBeDNSRebinding(r *http.Request) bool {
	host := (&url.URL{Host: r.Host}).Hostname()
	return r.Header.Get("Origin") != "" && host != "localhost" && net.ParseIP(host) == nil
}

// Hash returns the form in which a key is stored and compared, so that timing reveals nothing about it.
func Hash(key string) string {
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:])
}

func matches(key, secret string) bool {
	return secret != "" && subtle.ConstantTimeCompare([]byte(Hash(key)), []byte(Hash(secret))) == 1
}

// checkStored asks the store each time, so that a key expires on every ingest at once.
func (a *Authorizer) checkStored(ctx context.Context, access Access, hashes []string) (requests.Caller, error) {
	verify := func(ctx context.Context, s *store.Store) (lbr.Sender, error) { return a.verify(ctx, s, hashes) }
	sender, err := session.Use(ctx, a.sessions, keyTimeout, verify)
	if err == nil || errors.As(err, new(requests.DeniedError)) {
		return requests.Caller{Sender: sender}, err
	}
	// A request that comes during an election must still be accepted, so that its write is retried.
	allKnown := true
	for _, hash := range hashes {
		key, known := a.CachedKey(hash)
		if known && valid(key) {
			return requests.Caller{Sender: senderOf(key)}, nil
		}
		allKnown = allKnown && known
	}
	switch {
	case allKnown:
		return requests.Caller{}, requests.DeniedError{}
	case access == Submit:
		return requests.Caller{Verify: verify}, nil
	default:
		return requests.Caller{}, err
	}
}

func (a *Authorizer) verify(ctx context.Context, s *store.Store, hashes []string) (lbr.Sender, error) {
	for _, hash := range hashes {
		read, err := s.Config.Key(ctx, hash)
		if errors.Is(err, jskv.ErrNotFound) {
			continue
		} else if err != nil {
			return lbr.Sender{}, err
		}
		key := a.keys.merge(s, read)
		if valid(key) {
			return senderOf(key), nil
		}
	}
	return lbr.Sender{}, requests.DeniedError{}
}

func valid(key record.Key) bool {
	return !key.Revoked && (key.ExpiredAt == 0 || key.ExpiredAt > time.Now().UnixMilli())
}

func senderOf(key record.Key) lbr.Sender {
	owner := strings.ToValidUTF8(key.Owner[:min(len(key.Owner), longestOwner)], "")
	return lbr.Sender{Via: lbr.ViaHTTP, Key: lbr.StoredKey, Owner: owner}
}

// LoadKeys caches every stored key, in place of those of an earlier session. Call it before the
// session is opened to calls. Follow then caches each change, until ctx ends or the watch fails.
func (a *Authorizer) LoadKeys(ctx context.Context, s *store.Store) (follow func() error, err error) {
	watcher, err := s.Config.WatchKeys(ctx)
	if err != nil {
		return nil, err
	}
	keys := map[string]keyEntry{}
	if err := watcher.CatchUp(ctx, func(key keyEntry) { keys[key.Value.Hash] = key }); err != nil {
		return nil, err
	}
	a.keys.replace(s, keys)
	return func() error { return watcher.Run(ctx, func(key keyEntry) { a.keys.merge(s, key) }) }, nil
}

// CachedKey returns a stored key as it was last seen.
func (a *Authorizer) CachedKey(hash string) (record.Key, bool) { return a.keys.get(hash) }
