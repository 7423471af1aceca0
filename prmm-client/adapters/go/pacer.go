//go:build linux

package prmm

import (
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
)

// pacer lets the heap grow while that pays, by setting GOGC. The runtime's own pacer and the
// memory limit do the rest of what a policy does for other runtimes.
type pacer struct {
	// enabled is false if the user or the program has chosen GOGC.
	enabled bool
	percent uint64
	set     int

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
	p.percent = nextPercent(p.percent, spent.Seconds()/span.Seconds()/processors, gcShare)
	p.at, p.allocated, p.cycles, p.collecting = now, h.allocated, h.cycles, p.collecting+spent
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

// apply sets GOGC. Only under a limit is it safe to raise.
func (p *pacer) apply(limited bool) {
	percent := stockPercent
	if limited {
		percent = int(max(p.percent, stockPercent))
	}
	if p.set == 0 {
		p.set = stockPercent
	}
	if !p.enabled || percent == p.set {
		return
	}
	if found := debug.SetGCPercent(percent); found != p.set {
		debug.SetGCPercent(found)
		p.enabled = false
	}
	p.set = percent
}

// wanted is the free space beyond which more does not pay.
func (p *pacer) wanted(live uint64) uint64 {
	return max(live, 16<<20) / 100 * max(p.percent, stockPercent)
}
