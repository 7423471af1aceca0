package prmm

import (
	"math"
	"runtime/debug"
	"syscall"
)

const (
	// defaultPercent is the runtime's GOGC, and leastHeap its smallest goal, which GOGC scales too.
	defaultPercent, leastHeap = 100, 4 << 20
	// mostPercent is the keeper's bound as well: survivors never move, so a wider heap shrinks badly.
	mostPercent = 800
	// leastDescriptors is more than a program can open in a few polls, at some 5 µs each.
	leastDescriptors = 16384
	// unset is no GOGC that a program would choose, and stands for its having chosen none.
	unset = math.MinInt64
)

// gogc converts the user's minimum to GOGC. With no minimum it only watches.
type gogc struct {
	setting
	inEnvironment bool
}

func newGOGC(inEnvironment bool) gogc {
	swap := func(percent int64) int64 { return int64(debug.SetGCPercent(int(percent))) }
	return gogc{setting{swap: swap, current: defaultPercent, theirs: unset}, inEnvironment}
}

// isTheirs says whether the user or the program is known to have chosen when it collects.
func (g *gogc) isTheirs() bool {
	return g.inEnvironment || g.theirs != unset
}

// percentFor is the GOGC that leaves room free. It moves by 50, since setting it stops the world.
func percentFor(room, live uint64) int64 {
	return int64(max(min(2*room/max(live, leastHeap)*50, mostPercent), defaultPercent))
}

// raiseTo sets GOGC, unless the user or the program has.
func (g *gogc) raiseTo(percent int64, mustLook bool) {
	if percent > defaultPercent && !hasDescriptorsToSpare() {
		percent = defaultPercent
	}
	choose := func(theirs int64) int64 {
		if theirs != unset {
			return theirs
		}
		// One less than a round number, so that a program that sets a round one is noticed.
		return percent - 1
	}
	if !g.inEnvironment && (mustLook || choose(g.theirs) != g.current) {
		g.set(choose)
	}
}

// hasDescriptorsToSpare says whether files that the program drops may wait longer for the
// collection that closes them. The table's size never falls, so it tells of peaks between polls.
func hasDescriptorsToSpare() bool {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil || limit.Cur < leastDescriptors {
		return false
	}
	table, known := status("FDSize")
	return known && table <= limit.Cur/(2*mostPercent/defaultPercent)
}
