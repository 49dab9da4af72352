package parse

import (
	"fmt"
	"strings"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/location"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func readServiceID(service *object) string {
	switch id := service.field("serviceId"); {
	case service.absent():
		service.refuse("is missing")
	case service.kind() != '{':
	case id.absent():
		id.refuse("is missing")
	default:
		return id.id()
	}
	return ""
}

// readDefinition normalizes a definition, because the worker compares them.
func readDefinition(id string, o *object) lbr.Service {
	groups, options := o.field("loadBalancerGroups"), readOptions(o.field("options"))
	path := func(v value) string { return readPath(v, location.ModifierOf(options)) }
	service := lbr.Service{
		ID:                    id,
		Owners:                list(o.field("owners"), value.label),
		BasePath:              path(o.field("serviceBasePath")),
		AdditionalPaths:       list(o.field("additionalPaths"), path),
		Groups:                lists.Union(list(groups, readGroup)),
		Domains:               lists.Union(list(o.field("domains"), readDomain)),
		Options:               options,
		TemplateName:          strings.TrimSpace(o.field("templateName").label()),
		EdgeCacheDomains:      lists.Union(list(o.field("edgeCacheDomains"), value.label)),
		EdgeCacheDNS:          o.field("edgeCacheDNS").label(),
		PreResolveUpstreamDNS: o.field("preResolveUpstreamDNS").flag(),
	}
	if service.TemplateName == "default" {
		service.TemplateName = ""
	}
	if len(service.Groups) == 0 && (groups.absent() || groups.kind() == '[') {
		groups.refuse("must name at least one group")
	}
	if len(service.Groups) > limit.Routes {
		groups.refuse(fmt.Sprintf("has %d groups, and the limit is %d", len(service.Groups), limit.Routes))
		service.Groups = []string{}
	}
	o.warnOfUnknown()
	return service
}

func readGroup(v value) string {
	name := v.text()
	if err := limit.CheckGroupName(name); err != nil {
		v.refuse(err.Error())
	}
	return name
}

func readDomain(v value) string {
	domain := v.text()
	if hostport.IsName(domain) {
		return domain
	}
	// Earlier releases refused every wildcard, and their digests hold these words.
	found := fault{field: v.path, digested: "is " + quote(domain) + ", and must be a host name in ASCII, with no port or wildcard"}
	if err := hostport.CheckDomain(domain); err != nil {
		found.problem = "is " + quote(domain) + ", and " + err.Error()
	}
	v.doc.faults = append(v.doc.faults, found)
	return domain
}

// checkOptions checks options.ballast, alone and with the way that paths are matched.
func checkOptions(options lbr.Options) error {
	const needsPrefix = "options.ballast.%s needs paths that are prefixes, and %s %s makes them regular expressions"
	ballast, err := options.Ballast()
	switch modifier := location.ModifierOf(options); {
	case modifier.IsRegexp() && ballast.StripPrefix:
		return fmt.Errorf(needsPrefix, "stripPrefix", location.ModifierOption, modifier)
	case modifier.IsRegexp() && ballast.WholeSegments:
		return fmt.Errorf(needsPrefix, "wholeSegments", location.ModifierOption, modifier)
	default:
		return err
	}
}

func readOptions(v value) (options lbr.Options) {
	if len(v.object().members) == 0 {
		return nil
	}
	plain := v.Clone()
	plain.Minimize()
	if err := options.UnmarshalJSON(plain.Pack()); err != nil {
		v.refuse("cannot be read: " + err.Error())
	}
	return options
}
