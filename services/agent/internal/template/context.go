package template

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// Resolver looks up host names, as [net.Resolver] does.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Settings is what an agent adds to every rendering. The zero value works.
type Settings struct {
	// NoSnippets refuses a service that sets a snippet option, or routes by a regular expression.
	NoSnippets bool
	// Rack is the agent's own rack. Empty means unknown.
	Rack          string
	AgentID       string
	DefaultDomain string
	AgentData     map[string]string

	// DateFormat is a Java SimpleDateFormat pattern.
	DateFormat string
	// ZeroWeight stands for a weight of zero, and WeightFormat, with its %s, for any other.
	ZeroWeight   string
	WeightFormat string

	// CacheOff sets turnOffPurgeableCacheInTemplates for all services, and CacheOffFor for some.
	CacheOff    bool
	CacheOffFor []string

	// Resolver looks up host names. Nil means the system's.
	Resolver Resolver
}

func (s Settings) withDefaults() Settings {
	s.DateFormat = cmp.Or(s.DateFormat, "yyyy-MM-dd hh:mm a")
	s.ZeroWeight = cmp.Or(s.ZeroWeight, "backup")
	s.WeightFormat = cmp.Or(s.WeightFormat, "weight=%s")
	return s
}

// Input is the service to render.
type Input struct {
	Service   lbr.Service
	Upstreams []lbr.Upstream
	// Weights is the upstreams' health, which multiplies their static weights. Nil means that all are sound.
	Weights weights.Weights
	Time    time.Time
	// Extra adds names to the context. Its text is printed as it is, so the
	// caller must have quoted it for the proxy.
	Extra lbr.Options
}

func rootObject(settings Settings, input Input) object {
	upstreams, groups := upstreamValues(input.Upstreams, input.Weights)
	idHash := sha256.Sum256([]byte(input.Service.ID))
	root := object{
		"service":         serviceObject(input.Service),
		"upstreams":       upstreams,
		"upstreamGroups":  groups,
		"timestamp":       number(strconv.FormatInt(input.Time.UnixMilli(), 10)),
		"present":         boolean(true),
		"rootPath":        boolean(input.Service.BasePath == "/"),
		"agentProperties": agentObject(settings),
		"serviceIdHash":   text(hex.EncodeToString(idHash[:])),

		"turnOffPurgeableCacheInTemplates": boolean(settings.CacheOff || slices.Contains(settings.CacheOffFor, input.Service.ID)),
	}
	for name, data := range input.Extra {
		root[name] = fromJSON[trusted](data)
	}
	return root
}

func serviceObject(service lbr.Service) object {
	return object{
		"serviceId":             text(service.ID),
		"owners":                texts(service.Owners),
		"serviceBasePath":       text(service.BasePath),
		"additionalPaths":       texts(service.AdditionalPaths),
		"allPaths":              texts(slices.Concat([]string{service.BasePath}, service.AdditionalPaths)),
		"loadBalancerGroups":    texts(service.Groups),
		"domains":               texts(service.Domains),
		"options":               optionsValue(service.Options),
		"templateName":          optional(service.TemplateName),
		"edgeCacheDomains":      texts(service.EdgeCacheDomains),
		"edgeCacheDNS":          optional(service.EdgeCacheDNS),
		"preResolveUpstreamDNS": boolean(service.PreResolveUpstreamDNS),
	}
}

func optionsValue(options lbr.Options) value {
	if options == nil {
		return null{}
	}
	result := make(object, len(options))
	for name, data := range options {
		if IsSnippet(name) {
			result[name] = fromJSON[trusted](data)
		} else {
			result[name] = fromJSON[text](data)
		}
	}
	return result
}

func upstreamValues(upstreams []lbr.Upstream, nodeWeights weights.Weights) (all list, byGroup object) {
	byGroup = object{}
	combined := combinedWeights(upstreams, nodeWeights)
	for i, u := range upstreams {
		group := cmp.Or(u.Group, lbr.DefaultUpstreamGroup)
		item := upstream{object{
			"upstream":         text(u.Address),
			"requestId":        optional(u.RequestID),
			"rackId":           optional(u.RackID),
			"group":            text(group),
			"resolvedUpstream": optional(u.ResolvedAddress),
			"originalPath":     optional(""),
			"weight":           integer(combined[i]),
		}}
		members, _ := byGroup[group].(list)
		byGroup[group] = append(members, item)
		all = append(all, item)
	}
	return all, byGroup
}

func agentObject(settings Settings) object {
	data := make(object, len(settings.AgentData))
	for key, item := range settings.AgentData {
		data[key] = trusted(item)
	}
	const absent = optional("")
	return object{
		"agentId":        text(settings.AgentID),
		"baseAgentUri":   text(""),
		"domain":         optional(settings.DefaultDomain),
		"extraAgentData": data,
		"batchEnabled":   boolean(true),
		"gcloud":         absent,
		"ec2": object{
			"availabilityZone": optional(settings.Rack),
			"instanceId":       absent,
			"subnetId":         absent,
			"vpcId":            absent,
			"privateIp":        absent,
		},
	}
}
