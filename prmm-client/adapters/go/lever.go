//go:build linux

package prmm

// mostRemembered bounds the memory that a lever takes.
const mostRemembered = 4096

// lever is a setting of the runtime's that the program too may set, at any time. The runtime does
// not say who did, so a value that is not the last one set here is the program's.
type lever struct {
	// swap sets a value, and gives the one that it replaces.
	swap func(int64) int64
	// current is the value in force.
	current int64
	// theirs is the user's or the program's latest value.
	theirs int64
	// ours has theirs as it was when each value was set here. A program that puts back the value
	// that it replaced puts that back too.
	ours map[int64]int64
}

// notice takes in the value that is found to be in force.
func (l *lever) notice(found int64) {
	if found == l.current {
		return
	}
	l.current, l.theirs = found, found
	if earlier, isOurs := l.ours[found]; isOurs {
		l.theirs = earlier
	}
}

// set puts in force what choose makes of theirs, and does so again if theirs has just changed.
func (l *lever) set(choose func(theirs int64) int64) {
	for settled := false; !settled; {
		value := choose(l.theirs)
		if value != l.theirs {
			if l.ours == nil || len(l.ours) >= mostRemembered {
				l.ours = map[int64]int64{}
			}
			l.ours[value] = l.theirs
		}
		found := l.swap(value)
		settled = found == l.current
		l.notice(found)
		l.current = value
	}
}
