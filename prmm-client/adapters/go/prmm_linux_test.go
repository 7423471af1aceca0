package prmm

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"prmm/internal/whiteboard"
)

func TestTheBudgetAloneIsTheSharedOne(t *testing.T) {
	text, err := os.ReadFile("testdata/budgets.txt")
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range strings.Split(strings.TrimSpace(string(text)), "\n") {
		var available, floor, budget uint64
		if strings.HasPrefix(line, "#") {
			continue
		} else if _, err := fmt.Sscan(line, &available, &floor, &budget); err != nil {
			t.Errorf("%q: %v", line, err)
		} else if got := budgetAlone(available, floor); got != budget {
			t.Errorf("%s gave %d", line, got)
		}
	}
}

func TestGOGCIsLeftAloneWithoutAMinimum(t *testing.T) {
	p := participant{options: options{max: 1 << 40}, gogc: newGOGC(false)}
	p.gogc.swap = func(percent int64) int64 { t.Fatalf("GOGC was set to %d", percent); return 0 }
	theirs := debug.SetMemoryLimit(-1)
	p.limit = setting{swap: debug.SetMemoryLimit, current: theirs, theirs: theirs}
	runtime.GC()
	p.step(time.Now())
	if want, _ := p.report.Want.Get(); want != p.floor()+p.heap.live || p.report.Default != p.report.Want {
		t.Errorf("%+v", p.report)
	}
}

func TestAMinimumBecomesGOGC(t *testing.T) {
	for _, c := range []struct {
		room, live uint64
		expected   int64
	}{{0, 100, 100}, {270, 100, 250}, {9000, 100, 800}, {12, 0, 300}} {
		if got := percentFor(c.room<<20, c.live<<20); got != c.expected {
			t.Errorf("%+v gave %d", c, got)
		}
	}
}

func TestTheRatesAreUnknownUntilACycleHasEnded(t *testing.T) {
	var c cost
	var h heap
	var r whiteboard.Report
	if c.measure(time.Now(), &h, &r); r != (whiteboard.Report{}) {
		t.Errorf("%+v", r)
	}
	runtime.GC()
	h.update(time.Now())
	if c.measure(time.Now(), &h, &r); r.CollectionNs == 0 || r.AllocationRate == 0 || r.CollectionRate == 0 {
		t.Errorf("%+v", r)
	}
}

func TestAProgramThatWantsCPUIsNotIdleHoweverLittleItGets(t *testing.T) {
	for _, processors := range []int{1, 2} {
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(processors))
		var i idleness
		now := time.Now()
		goesIdle := func(tries int) (idle bool) {
			for ; tries > 0 && !idle; tries-- {
				time.Sleep(time.Millisecond)
				now = now.Add(idleSpell)
				idle = i.hasBegun(now, 0)
			}
			return idle
		}
		var done atomic.Bool
		go func() {
			for !done.Load() {
			}
		}()
		if goesIdle(20) {
			t.Errorf("idle while busy, on %d", processors)
		}
		done.Store(true)
		if !goesIdle(2000) || goesIdle(20) {
			t.Errorf("not idle exactly once, on %d", processors)
		}
	}
}

func TestOptionsAreReadAndABadOneIsNamed(t *testing.T) {
	environment := map[string]string{"PRMM_MAX": "0.5g", "PRMM_GC_SHARE": "10 %", "PRMM_NO_AGENT": "yes"}
	getenv := func(name string) string { return environment[name] }
	if o, err := readOptions(getenv); err != nil || o.max != 512<<20 || o.useAgent {
		t.Errorf("%+v, %v", o, err)
	}
	environment["PRMM_WEIGHT"] = "NaN"
	if _, err := readOptions(getenv); err == nil || !strings.HasPrefix(err.Error(), "PRMM_WEIGHT") {
		t.Error(err)
	}
}

func TestTheLeastLimitLeavesRoomBeyondTheGaps(t *testing.T) {
	for _, c := range []struct {
		live, gaps uint64
		fits       bool
		expected   uint64
	}{{64, 0, true, 73}, {64, 0, false, 85}, {64, 40, true, 119}, {1, 0, true, 8}} {
		h := heap{overhead: 5 << 20, live: c.live << 20, gaps: c.gaps << 20}
		if got := h.leastLimit(c.fits) >> 20; got != c.expected {
			t.Errorf("%+v gave %d", c, got)
		}
	}
}

func TestGapsBringNoCycleOnSoonerWhereThereIsSlack(t *testing.T) {
	for _, c := range []struct{ total, gaps, budget, slack, allowed, limit uint64 }{
		{300, 0, 400, 50, 400, 400},
		{500, 0, 300, 50, 300, 400},
		{250, 0, 250, 50, 250, 250},
		{340, 100, 320, 50, 370, 370},
		{330, 30, 330, 50, 360, 360},
		{330, 30, 360, 50, 370, 370},
		{340, 100, 320, 10, 330, 335},
		{340, 100, 200, 0, 295, 317},
	} {
		h := heap{total: c.total << 20, overhead: 10 << 20, live: 160 << 20, gaps: c.gaps << 20}
		allowed := h.allowed(c.budget<<20, c.slack<<20, true)
		if allowed>>20 != c.allowed || h.eased(allowed)>>20 != c.limit {
			t.Errorf("%+v gave %d and %d", c, allowed>>20, h.eased(allowed)>>20)
		}
	}
}

func TestASettingKeepsTheProgramsBoundWheneverItIsSetAndUntilItIsPutBack(t *testing.T) {
	inForce := int64(1000)
	swap := func(value int64) (old int64) { old, inForce = inForce, value; return }
	l := setting{swap: swap, current: 1000, theirs: 1000}
	expect := func(wanted uint64, expected int64) {
		t.Helper()
		l.set(func(theirs int64) int64 { return int64(min(wanted, uint64(theirs))) })
		if inForce != expected {
			t.Errorf("wanting %d left %d, not %d", wanted, inForce, expected)
		}
	}
	expect(501, 501)
	saved := swap(200)
	expect(601, 200)
	expect(101, 101)
	expect(701, 200)
	swap(saved)
	expect(801, 801)
	expect(2001, 1000)
}

func TestOnlyAGoroutineThatNeedsNoOtherRulesOutADeadlock(t *testing.T) {
	for header, expected := range map[string]bool{
		"1 [IO wait, 2 minutes]": true, "1 gp=0x1 m=nil [sleep]": true, "7 [syscall, locked to thread]": true,
		"1 [chan receive]": false, "1 [select (no cases)]": false, "1 [sync.Mutex.Lock]": false,
	} {
		stack := []byte("goroutine " + header + ":\nmain.g [sleep]()\n")
		if anyIs([][]byte{stack}, wakers...) != expected {
			t.Errorf("%s is not %v", header, expected)
		}
	}
}

func TestOnlyWhatIsSwappedOrPastTheMaximumDoesNotFit(t *testing.T) {
	for _, c := range []struct {
		needed, swapped, budget, most uint64
		expected                      bool
	}{{80, 0, 70, 999, false}, {80, 9, 70, 999, true}, {60, 9, 70, 999, false}, {80, 0, 70, 70, true}} {
		if isMisfit(c.needed, c.swapped, c.budget, c.most) != c.expected {
			t.Errorf("%+v", c)
		}
	}
}
