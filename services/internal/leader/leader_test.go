package leader

import (
	"testing"
	"time"
)

func TestTheLeaseClockStopsDuringAnElectionAndExpires(t *testing.T) {
	began := time.Now()
	at := func(seconds float64) time.Time { return began.Add(time.Duration(seconds * float64(time.Second))) }
	var held leaseClock
	held.begin(began, 16*time.Second)
	if err := held.renew(at(2), at(2.5)); err != nil || !held.leaseTime(at(4)).Equal(at(4)) {
		t.Errorf("with prompt renewals the clock is off by %v (%v)", held.leaseTime(at(4)).Sub(at(4)), err)
	}
	if !held.leaseTime(at(13)).Equal(at(5.5)) {
		t.Errorf("while a renewal is overdue the clock has come to %v", held.leaseTime(at(13)).Sub(began))
	}
	if err := held.renew(at(4), at(13)); err != nil || !held.leaseTime(at(14)).Equal(at(6.5)) {
		t.Errorf("after an election the clock has come to %v (%v)", held.leaseTime(at(14)).Sub(began), err)
	}
	if held.check(at(19.9)) != nil || held.check(at(20)) == nil || held.renew(at(21), at(21)) == nil {
		t.Error("the lease does not end 16 s after its last renewal was sent")
	}
}
