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
	// A burst says little, so they are expected to take at most mostMultiple times what they lately have.
	mostMultiple = 3
)

// reserve is what is kept back for neighbours when no agent does so. It follows the agent's rule.
type reserve struct {
	at time.Time
	// available has the last two readings, the newest last.
	available [2]uint64
	// growth is the neighbours', in bytes a second.
	growth float64
	// grown is what they have lately taken.
	grown float64
	// least is the least that two readings in a row have found available. Once the neighbours have
	// left, trough is a little less: what they are expected to leave when they return.
	least, trough uint64
}

// budget takes in a reading of the available memory. The process needs floor, and would take stock
// without prmm.
func (r *reserve) budget(now time.Time, available, floor, stock uint64, shrink time.Duration) uint64 {
	hasPaused := false
	if span := now.Sub(r.at); !r.at.IsZero() && span > 0 {
		// The process's own size is read at another moment, so only a fall that goes on is believed.
		fall := min(less(r.available[0], r.available[1]), less(r.available[1], available))
		faded := r.growth * math.Pow(0.5, float64(span)/float64(growthHalfLife))
		r.growth = math.Max(faded, float64(less(fall, 1<<20))/span.Seconds())
		taken := float64(r.available[1]) - float64(available)
		r.grown = math.Max(0, r.grown*math.Pow(0.5, float64(span)/float64(shrink))+taken)
		hasPaused = math.Abs(float64(available)-float64(r.available[1])) < r.growth*span.Seconds()/8
	}
	r.remember(available)
	r.at, r.available = now, [2]uint64{r.available[1], available}
	seen := uint64(math.Min(r.growth*shrink.Seconds(), mostMultiple*r.grown))
	needed := min(seen, less(available, stock))
	if !hasPaused {
		needed = min(max(needed, seen/2), less(available, floor+floor/4))
	}
	budget := min(available-needed, atRest(available, floor, stock, shrink))
	if r.trough != 0 && available > r.trough {
		budget = max(budget, atRest(r.trough, floor, stock, shrink))
	}
	return max(budget, 1)
}

func (r *reserve) remember(available uint64) {
	if r.at.IsZero() {
		r.least = available
	}
	r.least = min(r.least, max(r.available[1], available))
	level := min(r.available[1], available)
	if rise := less(level, r.least); rise > level/8 {
		if trough := max(less(r.least, rise/16), 1); r.trough == 0 || trough < r.trough {
			r.trough = trough
		}
	}
}

// atRest is the budget beside neighbours that are not growing.
func atRest(available, floor, stock uint64, shrink time.Duration) uint64 {
	spare := less(available, floor)
	affordable := max(less(spare, floor+floor/4), spare/8)
	unseen := min(uint64(unseenGrowth*shrink.Seconds()), less(available, stock))
	return available - min(affordable, max(unseen, spare/8))
}
