package prmm

import (
	"bytes"
	"os"
	"path/filepath"
	"time"
)

// A program is idle once it has used no more than idleCPU in idleSpell: a twentieth of a core,
// which is more than the polls take.
const idleSpell, idleCPU = 5 * time.Second, 250 * time.Millisecond

// idleness notices that the program has stopped working.
type idleness struct {
	since time.Time
	cpu   time.Duration
	said  bool
}

// hasBegun is true once each time that the program goes idle.
func (i *idleness) hasBegun(now time.Time, cpu time.Duration) bool {
	if i.since.IsZero() || cpu > i.cpu+idleCPU {
		*i = idleness{since: now, cpu: cpu}
	}
	// The runtime's own threads run now and then, so a runnable one only puts off the answer.
	if now.Sub(i.since) < idleSpell || anotherThreadIsRunnable() {
		return false
	}
	// With GOMAXPROCS=1, work that waits for this poll to end has no thread.
	isNews := !i.said && !anyIs(otherStacks(), "runnable")
	*i = idleness{since: now, cpu: cpu, said: i.said || isNews}
	return isNews
}

// anotherThreadIsRunnable tells a program that is starved of CPU from one that wants none.
func anotherThreadIsRunnable() bool {
	paths, _ := filepath.Glob("/proc/self/task/*/stat")
	runnable := 0
	for _, path := range paths {
		// The state follows the name, which is in brackets and may hold any character.
		stat, _ := os.ReadFile(path)
		if bytes.HasPrefix(stat[bytes.LastIndexByte(stat, ')')+1:], []byte(" R")) {
			runnable++
		}
	}
	// One is the thread that reads.
	return runnable > 1
}
