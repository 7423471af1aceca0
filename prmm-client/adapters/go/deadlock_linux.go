package prmm

import (
	"bytes"
	"runtime"
	"syscall"
	"time"
)

const (
	// The time between looks doubles from one survey to a wait that a person hardly minds.
	firstLook, longestLook = 100 * time.Millisecond, 2 * time.Second
	// mostGoroutines can be listed in about 10 ms, for which the world is stopped.
	mostGoroutines = 1000
)

// deadlock tells when polling must stop. The runtime aborts a deadlocked program only if no timer
// is pending, and the next poll is one. The program's own timers cannot be seen, so a program that
// waits only for channels and locks is left for the runtime to judge.
type deadlock struct {
	at      time.Time
	spacing time.Duration
	cpu     time.Duration
	cycles  uint64
	// polling is the time that polls have taken since the last look.
	polling time.Duration
}

// isPossible is called after each poll, with when it began and the program's own collections.
func (d *deadlock) isPossible(began time.Time, cycles uint64) bool {
	now := time.Now()
	d.polling += now.Sub(began)
	span := now.Sub(d.at)
	if span < d.spacing {
		return false
	}
	cpu := cpuTime()
	idle := !d.at.IsZero() && cycles == d.cycles && cpu-d.cpu < d.polling+span/10
	possible := idle && !seesWaker()
	// A look stops the world for at most a thousandth of the time.
	doubled := min(max(uint64(2*d.spacing), uint64(firstLook)), uint64(longestLook))
	d.spacing = time.Duration(max(doubled, uint64(1000*(cpuTime()-cpu))))
	d.at, d.cpu, d.cycles, d.polling = now, cpu, cycles, 0
	return possible
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	// If this fails, the program counts as idle, which only costs a look.
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// wakers are the states, as a traceback names them, in which a goroutine needs no other to go on.
var wakers = []string{"running", "runnable", "syscall", "IO wait", "sleep"}

func seesWaker() bool {
	if stacks := otherStacks(); stacks != nil {
		return anyIs(stacks, wakers...)
	}
	return anotherThreadIsRunnable()
}

// listing is used again by each look, so that looks make little garbage.
var listing [64 << 10]byte

// otherStacks lists the goroutines besides the caller, or gives nil if there are too many.
func otherStacks() [][]byte {
	if runtime.NumGoroutine() > mostGoroutines {
		return nil
	}
	return bytes.Split(listing[:runtime.Stack(listing[:], true)], []byte("\n\n"))[1:]
}

// anyIs says whether any of these goroutines is in one of the states.
func anyIs(stacks [][]byte, states ...string) bool {
	for _, stack := range stacks {
		header, _, _ := bytes.Cut(stack, []byte("\n"))
		for _, state := range states {
			if bytes.Contains(header, []byte(" ["+state)) {
				return true
			}
		}
	}
	return false
}

// afterCollection calls wake, in a goroutine of its own, once the runtime has next collected. It
// leaves nothing that hides a deadlock.
func afterCollection(wake func()) {
	// An object with a pointer never shares its block, and so its fate, with another.
	runtime.SetFinalizer(new(*byte), func(**byte) { go wake() })
}
