//go:build linux

package prmm

// Go has min and max only since 1.21.

func min(a, b uint64) uint64 {
	if a < b {
		return a
	}
	return b
}

func max(a, b uint64) uint64 {
	if a > b {
		return a
	}
	return b
}

// less is a - b, or 0.
func less(a, b uint64) uint64 {
	return a - min(a, b)
}
