//go:build linux

package prmm

import (
	"math"
	"time"
)

const (
	// unseenGrowth, in bytes a second, is always allowed for, since there may be no swap.
	unseenGrowth = 200 << 20
	// A neighbour that has paused is expected to go on for about growthHalfLife.
	growthHalfLife = 400 * time.Millisecond
)

// reserve is what is kept back for neighbours when no agent does so. It follows the agent's rule.
type reserve struct {
	at time.Time
	// available has the last two readings, the newest last.
	available [2]uint64
	// growth is the neighbours', in bytes a second.
	growth float64
}

// budget takes in a reading of the available memory. The process needs floor, and would take stock
// without prmm.
func (r *reserve) budget(now time.Time, available, floor, stock uint64, shrink time.Duration) uint64 {
	if span := now.Sub(r.at); !r.at.IsZero() && span > 0 {
		// The process's own size is read at another moment, so only a fall that goes on is believed.
		fall := min(less(r.available[0], r.available[1]), less(r.available[1], available))
		faded := r.growth * math.Pow(0.5, float64(span)/float64(growthHalfLife))
		r.growth = math.Max(faded, float64(less(fall, 1<<20))/span.Seconds())
	}
	r.at, r.available = now, [2]uint64{r.available[1], available}
	spare := less(available, floor)
	affordable := max(less(spare, floor+floor/4), spare/8)
	unseen := min(uint64(unseenGrowth*shrink.Seconds()), less(available, stock))
	needed := min(uint64(r.growth*shrink.Seconds()), less(spare, floor/4))
	return max(available-max(needed, min(affordable, max(unseen, spare/8))), 1)
}
