//go:build linux

package prmm

// mostRemembered keeps what a setting remembers to about 100 KiB.
const mostRemembered = 4096

// setting is a value of the runtime's that the program too may set, at any time. The runtime does
// not say who did, so a value that is not the last one set here is the program's.
type setting struct {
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
func (s *setting) notice(found int64) {
	if found == s.current {
		return
	}
	s.current, s.theirs = found, found
	if earlier, isOurs := s.ours[found]; isOurs {
		s.theirs = earlier
	}
}

// set puts in force what choose makes of theirs, and does so again if theirs has just changed.
func (s *setting) set(choose func(theirs int64) int64) {
	for settled := false; !settled; {
		value := choose(s.theirs)
		if value != s.theirs {
			if s.ours == nil || len(s.ours) >= mostRemembered {
				s.ours = map[int64]int64{}
			}
			s.ours[value] = s.theirs
		}
		found := s.swap(value)
		settled = found == s.current
		s.notice(found)
		s.current = value
	}
}
