package builtin

import (
	"sync"
	"sync/atomic"

	"github.com/ballast-lb/ballast/internal/request/hostport"
)

// member counts the calls of one service to one address, across all versions of the service.
type member struct {
	serviceID string
	address   string
	drains    *drains

	// An ending call writes calls and then reads removed; a removal does the
	// reverse. So at least one of them sees that the member has drained.
	calls   atomic.Int32
	removed atomic.Bool
}

// release ends a call.
func (m *member) release() {
	if m.calls.Add(-1) == 0 && m.removed.Load() {
		m.drains.settle(m)
	}
}

// drains remembers removed members for as long as they have calls.
type drains struct {
	mu        sync.Mutex
	byAddress map[string]*drain
}

// drain is one address on its way out.
type drain struct {
	// members is by service id. done is closed as it becomes empty.
	members map[string]*member
	done    chan struct{}
}

func newDrains() *drains {
	return &drains{byAddress: map[string]*drain{}}
}

// member returns the member for an address that is joining a service. One that
// is still draining is taken back, so that its next removal waits for its old calls too.
func (d *drains) member(serviceID, address string) *member {
	d.mu.Lock()
	defer d.mu.Unlock()
	if drain := d.byAddress[address]; drain != nil && drain.members[serviceID] != nil {
		return drain.members[serviceID]
	}
	return &member{serviceID: serviceID, address: address, drains: d}
}

// update records a change. Members that left must be out of reach of new calls by now.
func (d *drains) update(left, joined []*member) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, m := range left {
		m.removed.Store(true)
		if m.calls.Load() == 0 {
			continue
		}
		if d.byAddress[m.address] == nil {
			d.byAddress[m.address] = &drain{members: map[string]*member{}, done: make(chan struct{})}
		}
		d.byAddress[m.address].members[m.serviceID] = m
	}
	for _, m := range joined {
		m.removed.Store(false)
		d.forget(m)
	}
}

func (d *drains) settle(m *member) {
	d.mu.Lock()
	defer d.mu.Unlock()
	// While this waited for the lock, m may have come back, taken a call and left again.
	if m.calls.Load() == 0 {
		d.forget(m)
	}
}

func (d *drains) forget(m *member) {
	drain := d.byAddress[m.address]
	if drain == nil || drain.members[m.serviceID] != m {
		return
	}
	delete(drain.members, m.serviceID)
	if len(drain.members) == 0 {
		close(drain.done)
		delete(d.byAddress, m.address)
	}
}

func (d *drains) drained(address string) <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	// An address that cannot be read was never served.
	if canonical, err := hostport.Canonical(address); err == nil && d.byAddress[canonical] != nil {
		return d.byAddress[canonical].done
	}
	done := make(chan struct{})
	close(done)
	return done
}

// OpenCalls implements [driver.CallCounter].
func (d *Driver) OpenCalls(address string) int {
	return d.table.drains.openCalls(address) + d.older.openCalls(address)
}

func (d *drains) openCalls(address string) (count int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if canonical, err := hostport.Canonical(address); err == nil && d.byAddress[canonical] != nil {
		for _, m := range d.byAddress[canonical].members {
			count += int(m.calls.Load())
		}
	}
	return count
}

// counts returns the open calls of each address that has not drained. None has a count of zero.
func (d *drains) counts() map[string]int {
	d.mu.Lock()
	defer d.mu.Unlock()
	counts := make(map[string]int, len(d.byAddress))
	for address, drain := range d.byAddress {
		for _, m := range drain.members {
			counts[address] += max(int(m.calls.Load()), 1)
		}
	}
	return counts
}
