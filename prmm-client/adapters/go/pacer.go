//go:build linux

package prmm

import (
	"math"
	"runtime"
	"runtime/debug"
	"time"

	"prmm/internal/whiteboard"
)

const (
	stockPercent = 100
	// mostPercent is low for a reason: survivors never move, so a heap that has spread shrinks badly.
	mostPercent = 800
	// adjustEvery spaces out ReadMemStats, which stops the world.
	adjustEvery = 200 * time.Millisecond
	// The heap grows once collection has taken leastExcess more than its share of the whole run, so
	// a short burst changes nothing. A calm spell counts for at most mostCredit.
	leastExcess, mostCredit = 250 * time.Millisecond, 2 * time.Second
	// unset is the program's GOGC until it sets one.
	unset = math.MinInt64
)

// pacer lets the heap grow while that pays, by setting GOGC. The runtime's own pacer and the
// memory limit do the rest of what a policy does for other runtimes.
type pacer struct {
	// enabled is false if the user has chosen GOGC.
	enabled bool
	lever   lever
	// percent is the GOGC that pays, and allowed as much of that as there is room for.
	percent, allowed uint64
	// excess is the time by which collection has passed its share.
	excess time.Duration
	live   uint64

	at         time.Time
	allocated  uint64
	cycles     uint64
	collecting time.Duration
	// cycle is the CPU time of one.
	cycle          time.Duration
	allocationRate whiteboard.Figure
	collectionRate whiteboard.Figure
}

var processStart = time.Now()

func newPacer(userHasChosen bool) pacer {
	swap := func(percent int64) int64 { return int64(debug.SetGCPercent(int(percent))) }
	return pacer{enabled: !userHasChosen, lever: lever{swap: swap, current: stockPercent, theirs: unset}}
}

// adjust is called when a cycle has ended.
func (p *pacer) adjust(now time.Time, h *heap, gcShare float64) {
	if p.at.IsZero() {
		p.at = processStart
	}
	span := now.Sub(p.at)
	if span < adjustEvery {
		return
	}
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	processors := float64(runtime.GOMAXPROCS(0))
	total := time.Duration(stats.GCCPUFraction * float64(now.Sub(processStart)) * processors)
	spent := time.Duration(less(uint64(total), uint64(p.collecting)))
	p.cycle = spent / time.Duration(max(h.cycles-p.cycles, 1))
	p.allocationRate = whiteboard.Known(uint64(float64(h.allocated-p.allocated) / span.Seconds()))
	if p.cycle > 0 {
		p.collectionRate = whiteboard.Known(uint64(float64(h.live) / p.cycle.Seconds()))
	}
	p.steer(span, spent.Seconds()/span.Seconds()/processors, gcShare, h.live)
	p.at, p.allocated, p.cycles, p.collecting = now, h.allocated, h.cycles, p.collecting+spent
}

// steer takes in a span of which collection took share. GOGC does not rise while the live data
// does: that cost passes, and the peak is being set.
func (p *pacer) steer(span time.Duration, share, wanted float64, live uint64) {
	if p.excess += time.Duration(float64(span) * (share - wanted)); p.excess < -mostCredit {
		p.excess = -mostCredit
	}
	if share <= wanted || (p.excess >= leastExcess && live <= p.live+p.live/8) {
		p.percent = nextPercent(p.percent, share, wanted)
	}
	p.live = live
}

// nextPercent doubles GOGC while collection takes more than its share, and halves it once it is cheap.
func nextPercent(percent uint64, share, wanted float64) uint64 {
	percent = max(percent, stockPercent)
	switch {
	case share > wanted:
		percent *= 2
	case share < wanted/4:
		percent /= 2
	}
	return max(min(percent, mostPercent), stockPercent)
}

// fitted is as much of percent as leaves no more than room free. It moves in steps, since setting it
// stops the world.
func fitted(percent, live, room uint64) uint64 {
	return max(min(percent, room/max(live/2, 1)*50), stockPercent)
}

// apply sets GOGC, unless the user or the program has. It is raised only as far as room is free.
func (p *pacer) apply(h *heap, cycleEnded bool, room uint64) {
	if cycleEnded || room == 0 {
		p.allowed = fitted(p.percent, h.live, room)
	}
	if !p.enabled {
		return
	}
	// One less than a round number, so that a program that sets a round one is noticed.
	percent := int64(stockPercent - 1)
	if p.allowed > stockPercent && hasDescriptorsToSpare() {
		percent = int64(p.allowed - 1)
	}
	choose := func(theirs int64) int64 {
		if theirs != unset {
			return theirs
		}
		return percent
	}
	if h.knowsPercent {
		p.lever.notice(h.percent)
	}
	// Before Go 1.21, only setting it shows that the program has put back a value of ours.
	if choose(p.lever.theirs) != p.lever.current || (cycleEnded && !h.knowsPercent && p.lever.theirs != unset) {
		p.lever.set(choose)
	}
}

// wanted is the free space beyond which more does not pay.
func (p *pacer) wanted(live uint64) uint64 {
	return max(live, 16<<20) / 100 * max(p.allowed, stockPercent)
}
