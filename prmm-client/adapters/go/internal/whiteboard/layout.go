// Package whiteboard is Go's view of the whiteboard that the agent serves. docs/formats.md is the
// specification, and testdata/layout.txt keeps this equal to the Rust definition.
package whiteboard

import (
	"sync/atomic"
	"unsafe"
)

// The header's constants, and the codes that Go uses.
const (
	magic              = 0x0062772d6d6d7270
	version            = 2
	heartbeatTimeoutMs = 1500

	Auto       = 1
	Selfish    = 1
	OverBudget = 1
)

// Figure is a number that may be unknown. It is stored plus one, so that zero is unknown.
type Figure uint64

// Known is the figure for a number.
func Known(value uint64) Figure { return Figure(value + 1) }

// Get gives the number, and whether it is known.
func (f Figure) Get() (uint64, bool) { return uint64(f) - 1, f != 0 }

// Advice is what a participant is told. Sizes are in bytes.
type Advice struct {
	WSS, WSSHeap, Available, Budget Figure
	Pressure, DoesNotFit            uint64
	SwapFree                        Figure
	_                               [8]uint64
}

// Report is what a participant says about itself. Sizes are in bytes, and rates in bytes a second.
type Report struct {
	Runtime                                           [16]byte
	Policy, Strategy                                  uint64
	Weight                                            Figure
	Priority                                          int64
	Min, Max, Heap, Live, Target, Floor, Want, RSS    Figure
	MajorFaults                                       Figure
	Collections, CollectionNs                         uint64
	AllocationRate, CollectionRate, ShrinkNs          Figure
	ForcedCollections, ForcedReason, Alarms, Attended uint64
	Limits                                            [4]uint64
	RSSCorrection                                     int64
	Default                                           Figure
	_                                                 [9]uint64
}

// board is a header and one slot.
type board struct {
	magic, version, slots, strategy, heartbeat, collecting, highWater atomic.Uint64
	_                                                                 [57]uint64

	owner, attention atomic.Uint64
	_                [6]uint64
	adviceSequence   atomic.Uint64
	advice           [15]atomic.Uint64
	reportSequence   atomic.Uint64
	report           [39]atomic.Uint64
}

// readAdvice fails if there is none yet, or if the agent is writing at each of three tries.
func (b *board) readAdvice() (advice Advice, whole bool) {
	words := (*[len(b.advice)]uint64)(unsafe.Pointer(&advice))
	for try := 0; try < 3 && !whole; try++ {
		before := b.adviceSequence.Load()
		for i := range words {
			words[i] = b.advice[i].Load()
		}
		whole = before != 0 && before%2 == 0 && before == b.adviceSequence.Load()
	}
	return advice, whole
}

func (b *board) writeReport(report *Report) {
	during := (b.reportSequence.Load() + 1) | 1
	b.reportSequence.Store(during)
	for i, word := range (*[len(b.report)]uint64)(unsafe.Pointer(report)) {
		b.report[i].Store(word)
	}
	b.reportSequence.Store(during + 1)
}
