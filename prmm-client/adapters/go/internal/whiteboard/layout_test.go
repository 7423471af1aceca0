package whiteboard

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"testing"
	"unsafe"
)

// The Rust tests check the same file, so the two layouts cannot drift apart.
func TestTheLayoutIsTheSharedOne(t *testing.T) {
	var b board
	var a Advice
	var r Report
	advice, report := unsafe.Offsetof(b.advice), unsafe.Offsetof(b.report)
	own := map[string]uintptr{
		"size": unsafe.Sizeof(b), "magic_value": magic, "version_value": version, "heartbeat_timeout_ms": heartbeatTimeoutMs,
		"policy_auto": Auto, "strategy_selfish": Selfish, "reason_over_budget": OverBudget, "figure_of_zero": uintptr(Known(0)),

		"header.magic": unsafe.Offsetof(b.magic), "header.version": unsafe.Offsetof(b.version),
		"header.slots": unsafe.Offsetof(b.slots), "header.strategy": unsafe.Offsetof(b.strategy),
		"header.heartbeat": unsafe.Offsetof(b.heartbeat), "header.collecting": unsafe.Offsetof(b.collecting),
		"header.high_water": unsafe.Offsetof(b.highWater),
		"slot.owner":        unsafe.Offsetof(b.owner), "slot.attention": unsafe.Offsetof(b.attention),
		"slot.advice": unsafe.Offsetof(b.adviceSequence), "slot.report": unsafe.Offsetof(b.reportSequence),
	}
	for name, offset := range map[string]uintptr{
		"wss_bytes": unsafe.Offsetof(a.WSS), "wss_heap_bytes": unsafe.Offsetof(a.WSSHeap),
		"available_bytes": unsafe.Offsetof(a.Available), "budget_bytes": unsafe.Offsetof(a.Budget),
		"pressure": unsafe.Offsetof(a.Pressure), "does_not_fit": unsafe.Offsetof(a.DoesNotFit),
		"swap_free_bytes": unsafe.Offsetof(a.SwapFree), "end": unsafe.Sizeof(a),
	} {
		own["advice."+name] = advice + offset
	}
	for name, offset := range map[string]uintptr{
		"runtime": unsafe.Offsetof(r.Runtime), "policy": unsafe.Offsetof(r.Policy), "strategy": unsafe.Offsetof(r.Strategy),
		"weight": unsafe.Offsetof(r.Weight), "priority": unsafe.Offsetof(r.Priority),
		"min_bytes": unsafe.Offsetof(r.Min), "max_bytes": unsafe.Offsetof(r.Max),
		"heap_bytes": unsafe.Offsetof(r.Heap), "live_bytes": unsafe.Offsetof(r.Live),
		"target_bytes": unsafe.Offsetof(r.Target), "floor_bytes": unsafe.Offsetof(r.Floor),
		"want_bytes": unsafe.Offsetof(r.Want), "rss_bytes": unsafe.Offsetof(r.RSS),
		"major_faults": unsafe.Offsetof(r.MajorFaults), "collections": unsafe.Offsetof(r.Collections),
		"collection_ns":              unsafe.Offsetof(r.CollectionNs),
		"allocated_bytes_per_second": unsafe.Offsetof(r.AllocationRate),
		"collected_bytes_per_second": unsafe.Offsetof(r.CollectionRate),
		"shrink_ns":                  unsafe.Offsetof(r.ShrinkNs), "forced_collections": unsafe.Offsetof(r.ForcedCollections),
		"forced_reason": unsafe.Offsetof(r.ForcedReason), "alarms": unsafe.Offsetof(r.Alarms),
		"attended": unsafe.Offsetof(r.Attended), "limits": unsafe.Offsetof(r.Limits),
		"rss_correction_bytes": unsafe.Offsetof(r.RSSCorrection), "default_bytes": unsafe.Offsetof(r.Default),
		"end": unsafe.Sizeof(r),
	} {
		own["report."+name] = report + offset
	}

	file, err := os.Open("testdata/layout.txt")
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	for lines := bufio.NewScanner(file); lines.Scan(); {
		name, value, _ := strings.Cut(lines.Text(), " ")
		if name != "#" && fmt.Sprint(own[name]) != value {
			t.Errorf("%s is %d here and %s in the shared file", name, own[name], value)
		}
		delete(own, name)
	}
	if len(own) > 0 {
		t.Errorf("the shared file lacks %v", own)
	}
}

func TestAdviceIsReadOnlyWhenWhole(t *testing.T) {
	var b board
	b.advice[3].Store(uint64(Known(7)))
	for sequence, expected := range map[uint64]bool{0: false, 1: false, 2: true} {
		b.adviceSequence.Store(sequence)
		if advice, whole := b.readAdvice(); whole != expected || (whole && advice.Budget != Known(7)) {
			t.Errorf("sequence %d gave %+v, %v", sequence, advice, whole)
		}
	}
}
