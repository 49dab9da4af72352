package httpapi

import (
	"cmp"
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/auth"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// keyView is a key in Baragon's shape. In an answer, its value is a fingerprint.
type keyView struct {
	Value     string `json:"value"`
	Owner     string `json:"owner"`
	CreatedAt int64  `json:"createdAt"`
	ExpiredAt *int64 `json:"expiredAt"`
}

const fingerprintPrefix = "sha256:"

func fingerprint(key record.Key) string { return fingerprintPrefix + key.Hash[:min(len(key.Hash), 12)] }

func viewOfKey(key record.Key) keyView {
	view := keyView{Value: fingerprint(key), Owner: key.Owner, CreatedAt: key.CreatedAt}
	if key.ExpiredAt != 0 {
		view.ExpiredAt = &key.ExpiredAt
	}
	return view
}

func verifyKey(w http.ResponseWriter, _ *http.Request) error {
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func getKeys(ctx context.Context, s *store.Store, _ *http.Request) ([]keyView, error) {
	keys, err := s.Config.Keys(ctx)
	return lists.Map(keys, viewOfKey), err
}

func (a *API) postKey(w http.ResponseWriter, r *http.Request) error {
	view, err := decodeBody[keyView](w, r)
	if err != nil {
		return err
	}
	switch {
	case view.Value == "":
		return apierror.New(http.StatusBadRequest, "the key has no value")
	case strings.HasPrefix(view.Value, fingerprintPrefix):
		return apierror.New(http.StatusBadRequest, "the value is a fingerprint, and must be the key itself")
	}
	key := record.Key{Hash: auth.Hash(view.Value), Owner: view.Owner, CreatedAt: cmp.Or(view.CreatedAt, time.Now().UnixMilli())}
	if view.ExpiredAt != nil {
		// For Baragon, zero means expired long ago. In the record it means no expiry.
		key.ExpiredAt = max(*view.ExpiredAt, 1)
	}
	return a.noContent(func(ctx context.Context, s *store.Store, _ *http.Request) error { return s.Config.SaveKey(ctx, key) })(w, r)
}

// expireKey takes the key or its fingerprint.
func expireKey(ctx context.Context, s *store.Store, r *http.Request) (keyView, error) {
	named := r.PathValue("key")
	keys, err := s.Config.Keys(ctx)
	if err != nil {
		return keyView{}, err
	}
	for _, key := range keys {
		if key.Hash == auth.Hash(named) || fingerprint(key) == named {
			key.ExpiredAt, key.Revoked = time.Now().UnixMilli(), true
			return viewOfKey(key), s.Config.SaveKey(ctx, key)
		}
	}
	return keyView{}, apierror.New(http.StatusNotFound, "there is no such stored key")
}
