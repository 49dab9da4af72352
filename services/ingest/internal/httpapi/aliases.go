package httpapi

import (
	"cmp"
	"context"
	"fmt"
	"net/http"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

type aliasView struct {
	Groups           []string `json:"groups"`
	Domains          []string `json:"domains"`
	EdgeCacheDomains []string `json:"edgeCacheDomains"`
}

func viewOfAlias(alias record.Alias) aliasView {
	return aliasView{alias.Groups, alias.Domains, alias.EdgeCacheDomains}
}

func (a *API) postAlias(w http.ResponseWriter, r *http.Request) error {
	view, err := decodeBody[aliasView](w, r)
	if err != nil {
		return err
	}
	alias := record.Alias{Name: r.PathValue("name"), Groups: lists.Union(view.Groups), Domains: lists.Union(view.Domains), EdgeCacheDomains: lists.Union(view.EdgeCacheDomains)}
	if err := checkAlias(alias); err != nil {
		return apierror.New(http.StatusBadRequest, err.Error())
	}
	return withJSON(a, func(ctx context.Context, s *store.Store, _ *http.Request) (aliasView, error) {
		return viewOfAlias(alias), s.Config.SaveAlias(ctx, alias)
	})(w, r)
}

func checkAlias(alias record.Alias) error {
	errs := []error{checkGroupName("the alias's name", alias.Name)}
	if max(len(alias.Groups), len(alias.Domains), len(alias.EdgeCacheDomains)) > limit.Routes {
		errs = append(errs, fmt.Errorf("a list may have at most %d names", limit.Routes))
	}
	for _, group := range alias.Groups {
		errs = append(errs, checkGroupName("a name in groups", group))
	}
	for _, domain := range lists.Union(alias.Domains, alias.EdgeCacheDomains) {
		if hostport.CheckDomain(domain) != nil {
			errs = append(errs, fmt.Errorf("the domain %.80q is not a host name, or a wildcard such as *.example.com", domain))
		}
	}
	return cmp.Or(errs...)
}

func getAlias(ctx context.Context, s *store.Store, r *http.Request) (aliasView, error) {
	alias, err := s.Config.Alias(ctx, r.PathValue("name"))
	return viewOfAlias(alias), requests.OrNotFound(err, "alias", r.PathValue("name"))
}

func deleteAlias(ctx context.Context, s *store.Store, r *http.Request) error {
	return s.Config.DeleteAlias(ctx, r.PathValue("name"))
}
