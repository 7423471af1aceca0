//go:build linux

package prmm

import (
	"runtime"
	"time"

	"prmm/internal/whiteboard"
)

var processStart = time.Now()

// cost is what collection had taken when it was last measured.
type cost struct {
	uptime            time.Duration
	allocated, cycles uint64
	// cycle is the CPU time of one.
	cycle time.Duration
}

// measure puts the time and the rates in the report, if a cycle has ended. It stops the world, since
// Go 1.19 has no metric for the time.
func (c *cost) measure(now time.Time, h *heap, r *whiteboard.Report) {
	uptime := now.Sub(processStart)
	if h.cycles == c.cycles || uptime <= c.uptime {
		return
	}
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	spent := less(uint64(stats.GCCPUFraction*float64(uptime)*float64(runtime.GOMAXPROCS(0))), r.CollectionNs)
	r.CollectionNs += spent
	r.AllocationRate = whiteboard.Known(uint64(float64(h.allocated-c.allocated) / (uptime - c.uptime).Seconds()))
	*c = cost{uptime, h.allocated, h.cycles, time.Duration(spent / (h.cycles - c.cycles))}
	if c.cycle > 0 {
		r.CollectionRate = whiteboard.Known(uint64(float64(h.live) / c.cycle.Seconds()))
	}
}
