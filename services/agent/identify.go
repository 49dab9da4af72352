package agent

import (
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/datadir"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/identity"
	"github.com/ballast-lb/ballast/services/internal/feature"
)

// identify returns the parts of the agent's presence that do not change while it runs. Call it before the proxy starts.
func (a *Agent) identify(dir *datadir.Dir) (events.Presence, error) {
	c := a.config
	here, err := identity.Here(dir.LockPath(), c.ID, c.ProxyAddr, c.Driver, c.ProxyPIDFile, c.ProxySocket)
	if err != nil {
		return events.Presence{}, err
	}
	id := identity.Load(dir.Path, dir.ID, here)
	// A full disk must not keep the agent from serving.
	if err := id.Save(dir.Path); err != nil {
		a.log.Warn("cannot save the agent's identity, so after a restart it may be listed twice", "cause", err)
	}
	self := events.Presence{
		Agent: events.AgentKey{Group: c.Group, Instance: id.Instance}, Since: id.Since, Replaces: id.Replaces,
		Name: c.ID, Driver: c.Driver, URL: c.URL, Liveness: events.Live, Domains: c.Domains, DefaultDomain: c.DefaultDomain,
		Features: featuresOf(a.driver), UserTemplates: a.driver.Capabilities().UserTemplates,
	}
	if !a.driver.Capabilities().OutlivesAgent {
		self.Socket = here.Socket()
		if now := time.Now().UTC(); identity.Free(c.ProxyAddr) {
			self.BoundAt = now
		}
	}
	return self, nil
}

// featuresOf returns what an agent with this driver announces. The worker
// refuses a service with a key in options.ballast unless this has its [events.OptionFeature].
func featuresOf(d driver.Driver) (features []events.Feature) {
	if d.Capabilities().Confirms {
		features = append(features, events.FeatureConfirm)
	}
	if _, ok := d.(driver.CallCounter); ok {
		features = append(features, events.FeatureOpenCalls)
	}
	if d.Capabilities().ReportsOutcomes {
		// A rollout is judged by outcomes, so without them a bad version would get all the calls.
		features = append(features, events.FeatureOutcomes, feature.Rollout)
	}
	if d.Capabilities().FollowsWeights {
		features = append(features, events.FeatureWeights)
	}
	if !d.Capabilities().UserTemplates {
		features = append(features, feature.Routing()...)
	}
	return append(features, events.FeatureExpiry, events.FeatureUpstreamWeights, feature.HealthCheck)
}
