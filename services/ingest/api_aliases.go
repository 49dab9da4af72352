package ingest

import (
	"cmp"
	"context"
	"fmt"
	"net/http"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/services/internal/record"
)

type aliasView struct {
	Groups           []string `json:"groups"`
	Domains          []string `json:"domains"`
	EdgeCacheDomains []string `json:"edgeCacheDomains"`
}

func viewOfAlias(alias record.Alias) aliasView {
	return aliasView{alias.Groups, alias.Domains, alias.EdgeCacheDomains}
}

func (in *Ingest) postAlias(w http.ResponseWriter, r *http.Request) error {
	view, err := decodeBody[aliasView](w, r)
	if err != nil {
		return err
	}
	alias := record.Alias{Name: r.PathValue("name"), Groups: union(view.Groups), Domains: union(view.Domains), EdgeCacheDomains: union(view.EdgeCacheDomains)}
	if err := checkAlias(alias); err != nil {
		return err
	}
	return ask(in, func(ctx context.Context, s *session, _ *http.Request) (aliasView, error) {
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
	for _, domain := range union(alias.Domains, alias.EdgeCacheDomains) {
		if !hostport.IsName(domain) {
			errs = append(errs, fmt.Errorf("the domain %.80q is not a host name", domain))
		}
	}
	if err := cmp.Or(errs...); err != nil {
		return refusal(http.StatusBadRequest, err)
	}
	return nil
}

func getAlias(ctx context.Context, s *session, r *http.Request) (aliasView, error) {
	alias, err := s.Config.Alias(ctx, r.PathValue("name"))
	return viewOfAlias(alias), orNotFound(err, "alias", r.PathValue("name"))
}

func deleteAlias(ctx context.Context, s *session, r *http.Request) error {
	return s.Config.DeleteAlias(ctx, r.PathValue("name"))
}
