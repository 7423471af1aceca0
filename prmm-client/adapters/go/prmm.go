// Package prmm makes a Go program's heap follow its memory budget. Import it for its effect:
//
//	import _ "prmm"
//
// With a prmm agent it takes the budget that the agent gives it. Without one it follows its
// cgroup's limits by itself. The budget becomes the memory limit, and one that the user or the
// program sets stays the ceiling. GOGC is left alone, unless PRMM_MIN asks for a larger heap. It
// uses no cgo, and does nothing on systems other than Linux.
package prmm
