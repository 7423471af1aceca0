//go:build linux

package prmm

import (
	"runtime/metrics"
	"time"
)

// heap is the runtime's own view of its memory.
type heap struct {
	// total is what the memory limit counts: all that is mapped and not released.
	total uint64
	// recentTotal is the most that total has been lately, since RSS is read less often.
	recentTotal uint64
	// overhead is the part of total that is not for objects: stacks and the runtime's tables.
	overhead uint64
	// gaps is the free room between objects. It cannot be given back, and the limit counts it as taken.
	gaps      uint64
	objects   uint64
	live      uint64
	goal      uint64
	allocated uint64
	cycles    uint64
	// percent is GOGC, which is known from Go 1.21.
	percent      int64
	knowsPercent bool

	samples []metrics.Sample
	// least is the least that objects have taken since the last cycle ended.
	least    uint64
	recentAt time.Time
	// allocatedAtCycle is allocated as the last cycle ended, and litter what polls have added since.
	allocatedAtCycle, litter uint64
}

var metricNames = []string{
	"/memory/classes/total:bytes",
	"/memory/classes/heap/released:bytes",
	"/memory/classes/heap/objects:bytes",
	"/memory/classes/heap/free:bytes",
	"/memory/classes/heap/unused:bytes",
	"/gc/heap/goal:bytes",
	"/gc/heap/allocs:bytes",
	"/gc/cycles/total:gc-cycles",
	"/gc/heap/live:bytes",
	"/gc/gogc:percent",
}

// update reads the figures, and says whether a cycle has ended since the last time.
func (h *heap) update(now time.Time) bool {
	for _, name := range metricNames[len(h.samples):] {
		h.samples = append(h.samples, metrics.Sample{Name: name})
	}
	metrics.Read(h.samples)
	at := func(index int) uint64 { return h.samples[index].Value.Uint64() }
	objects := at(2)
	h.total = at(0) - at(1)
	h.objects, h.gaps = objects, at(4)
	h.overhead = less(h.total, objects+at(3)+h.gaps)
	if h.total >= h.recentTotal || now.Sub(h.recentAt) > 3*survey {
		h.recentTotal, h.recentAt = h.total, now
	}
	ended := at(7) != h.cycles
	h.goal, h.allocated, h.cycles = at(5), at(6), at(7)
	h.least = min(h.least, objects)
	if ended {
		h.allocatedAtCycle, h.litter = h.allocated, 0
	}
	if h.knowsPercent = h.samples[9].Value.Kind() == metrics.KindUint64; h.knowsPercent {
		h.percent = int64(at(9))
	}
	if h.samples[8].Value.Kind() == metrics.KindUint64 {
		h.live = at(8)
	} else if ended {
		// Before Go 1.21 the live heap is not reported. It is about the low point of the sawtooth.
		h.live, h.least = h.least, objects
	} else {
		h.live = min(h.live, h.least)
	}
	return ended
}

// isLittered is called as a poll ends. It says whether the polls' own garbage is swelling a heap
// that the program itself would not have filled.
func (h *heap) isLittered() bool {
	allocated := h.samples[6:7]
	metrics.Read(allocated)
	h.litter += allocated[0].Value.Uint64() - h.allocated
	return h.litter > max(h.total/8, 1<<20) && h.litter > (h.allocated-h.allocatedAtCycle)/2
}

// inUse is the part of total that only a collection can free.
func (h *heap) inUse() uint64 {
	return h.overhead + h.gaps + h.objects
}

// leastLimit is the lowest memory limit that leaves room to allocate in. Under a lower one the
// runtime collects back to back, even while the program is idle.
func (h *heap) leastLimit(fits bool) uint64 {
	room := h.live / 16
	if !fits {
		room = h.live / 4
	}
	return h.overhead + h.live + h.gaps + max(max(room, h.gaps/4), 2<<20)
}

// allowed is what total may be under a budget. The limit counts gaps as taken, though allocation
// fills them again. So up to slack of them is let go, where they would bring a cycle on sooner than
// without prmm.
func (h *heap) allowed(budget, slack uint64, fits bool) uint64 {
	roomy := min(h.overhead+h.gaps+2*h.live+h.live/16, budget+min(h.gaps, slack))
	return max(max(budget, roomy), h.leastLimit(fits))
}

// eased is the memory limit that has the runtime aim at bytes. It takes what total is over the limit
// off its goal as well, so a limit of bytes would leave it no room until the scavenger had caught up.
func (h *heap) eased(bytes uint64) uint64 {
	return bytes + less(h.total, bytes)/2
}
