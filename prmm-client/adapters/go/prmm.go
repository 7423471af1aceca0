// Package prmm makes a Go program's heap follow its memory budget. Import it for its effect:
//
//	import _ "prmm"
//
// With a prmm agent it takes the budget that the agent gives it. Without one it follows its
// cgroup's limits by itself. A memory limit that the user or the program sets stays the ceiling,
// and a GOGC of theirs is kept. It uses no cgo, and does nothing on systems other than Linux.
package prmm
