package ingest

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

	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// access is what a route demands of its caller.
type access int

const (
	withKey access = iota
	// withMasterKey holds whether or not authentication is on.
	withMasterKey
	toRead
	toReadState
)

// keyPatience is short, since it comes out of the time for an answer.
const keyPatience = 250 * time.Millisecond

var (
	errNeedsKey       = refusal(http.StatusForbidden, errors.New("this call needs a valid key, as ?authkey= or as a bearer token"))
	errNeedsMasterKey = refusal(http.StatusForbidden, errors.New("this call needs BALLAST_MASTER_KEY, as ?authkey= or as a bearer token"))
	errForeignPage    = refusal(http.StatusForbidden, errors.New("without authentication, a web page may make changes only through localhost or an IP address"))
)

func (in *Ingest) guard(access access, next handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if access == withKey && in.config.AuthKey == "" && mayBeRebound(r) {
			return errForeignPage
		}
		err := in.authorize(r.Context(), access, r.URL.Query().Get("authkey"))
		// Either will do: a gateway on the way may add a token of its own.
		if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); hasStatus(err, http.StatusForbidden) && strings.EqualFold(scheme, "Bearer") {
			err = in.authorize(r.Context(), access, strings.TrimSpace(token))
		}
		if err != nil {
			return err
		}
		return next(w, r)
	}
}

// mayBeRebound reports whether a browser calls by a name that another site
// could have pointed at us, which makes its page look like our own.
func mayBeRebound(r *http.Request) bool {
	host := (&url.URL{Host: r.Host}).Hostname()
	return r.Header.Get("Origin") != "" && host != "localhost" && net.ParseIP(host) == nil
}

func (in *Ingest) authorize(ctx context.Context, access access, key string) error {
	switch c := in.config; {
	case access == withMasterKey && !matches(key, c.MasterKey):
		return errNeedsMasterKey
	case access == withMasterKey,
		c.AuthKey == "",
		access == toRead && !c.CloseReads,
		access == toReadState && (!c.CloseReads || c.OpenState),
		matches(key, c.AuthKey):
		return nil
	case key == "":
		return errNeedsKey
	default:
		return in.checkStoredKey(ctx, hashOf(key))
	}
}

// Keys are only ever compared as hashes, so timing tells nothing of them.
func hashOf(key string) string {
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:])
}

func matches(key, secret string) bool {
	return secret != "" && subtle.ConstantTimeCompare([]byte(hashOf(key)), []byte(hashOf(secret))) == 1
}

// checkStoredKey asks the store each time, so that a key expires on every ingest at once.
func (in *Ingest) checkStoredKey(ctx context.Context, hash string) error {
	var key record.Key
	err := in.link.useFor(ctx, keyPatience, func(ctx context.Context, s *session) (err error) {
		key, err = s.Config.Key(ctx, hash)
		return err
	})
	known := true
	switch {
	case errors.Is(err, jskv.ErrNotFound):
		return errNeedsKey
	case err == nil:
		in.keys.note(key)
	default:
		// A request that comes during an election must still be taken, and kept trying.
		key, known = in.keys.recall(hash)
	}
	if !known {
		return err
	}
	if key.Revoked || (key.ExpiredAt != 0 && key.ExpiredAt <= time.Now().UnixMilli()) {
		return errNeedsKey
	}
	return nil
}

// keyring holds the stored keys as this ingest last saw them, for when the store does not answer.
type keyring struct {
	mu   sync.Mutex
	keys map[string]record.Key // by hash
}

// follow notes every stored key and each change, until ctx ends or the feed fails.
func (k *keyring) follow(ctx context.Context, s *store.Store) error {
	feed, err := s.Config.WatchKeys(ctx)
	if err != nil {
		return err
	}
	return feed.Run(ctx, func(stored jskv.Entry[record.Key]) { k.note(stored.Value) })
}

func (k *keyring) note(key record.Key) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.keys == nil {
		k.keys = map[string]record.Key{}
	}
	k.keys[key.Hash] = key
}

func (k *keyring) recall(hash string) (record.Key, bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	key, ok := k.keys[hash]
	return key, ok
}
