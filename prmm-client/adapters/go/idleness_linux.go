package prmm

import "time"

// A program is idle once it has used no more than idleCPU in idleSpell.
const idleSpell, idleCPU = 5 * time.Second, 250 * time.Millisecond

// idleness notices that the program has stopped working.
type idleness struct {
	since time.Time
	cpu   time.Duration
	said  bool
}

// hasBegun is true once each time that the program goes idle.
func (i *idleness) hasBegun(now time.Time, cpu time.Duration) bool {
	if i.since.IsZero() || cpu > i.cpu+idleCPU {
		*i = idleness{since: now, cpu: cpu}
	}
	if now.Sub(i.since) < idleSpell {
		return false
	}
	isNews := !i.said
	*i = idleness{since: now, cpu: cpu, said: true}
	return isNews
}
