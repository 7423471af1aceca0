package prmm

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestGOGCRisesWhileItPays(t *testing.T) {
	for _, c := range []struct {
		percent  uint64
		share    float64
		expected uint64
	}{{0, 0.2, 200}, {400, 0.2, 800}, {800, 0.2, 800}, {400, 0.03, 400}, {400, 0.001, 200}, {100, 0, 100}} {
		if got := nextPercent(c.percent, c.share, 0.04); got != c.expected {
			t.Errorf("%+v gave %d", c, got)
		}
	}
}

func TestGOGCRisesOnlyAsFarAsThereIsRoom(t *testing.T) {
	got := []uint64{fitted(800, 100, 0), fitted(800, 100, 270), fitted(400, 100, 9000), fitted(0, 0, 9000)}
	if want := "[100 250 400 100]"; fmt.Sprint(got) != want {
		t.Errorf("%v, not %s", got, want)
	}
}

func TestRoomIsKeptForANeighbourAndOneLowReadingIsNone(t *testing.T) {
	var r reserve
	var got []uint64
	for index, available := range []uint64{1000, 1000, 900, 1000, 959, 918} {
		now := time.Unix(1, 0).Add(time.Duration(index) * survey)
		got = append(got, r.budget(now, available<<20, 100<<20, 200<<20, time.Second)>>20)
	}
	if want := "[800 800 700 800 759 680]"; fmt.Sprint(got) != want {
		t.Errorf("%v, not %s", got, want)
	}
}

func TestANeighbourThatReturnsIsExpectedToStopWhereItDid(t *testing.T) {
	var r reserve
	var got []uint64
	for index, available := range []uint64{800, 800, 1120, 1120, 1019, 918, 817, 716} {
		now := time.Unix(1, 0).Add(time.Duration(index) * survey)
		got = append(got, r.budget(now, available<<20, 100<<20, 200<<20, time.Second)>>20)
	}
	// It is expected to leave 780 MiB. Once it takes more, the heap goes down to its stock size.
	if want := "[600 600 920 920 819 580 580 200]"; fmt.Sprint(got) != want {
		t.Errorf("%v, not %s", got, want)
	}
}

func TestAHeapGoesUnderItsStockSizeOnlyLateAndWhileTheNeighbourGrows(t *testing.T) {
	var r reserve
	var got []uint64
	for index, available := range []uint64{508, 467, 426, 385, 344, 344} {
		now := time.Unix(1, 0).Add(time.Duration(index) * survey)
		got = append(got, r.budget(now, available<<20, 100<<20, 200<<20, time.Second)>>20)
	}
	if want := "[144 200]"; fmt.Sprint(got[4:]) != want {
		t.Errorf("%v, not %s", got[4:], want)
	}
}

func TestOptionsAreReadAndABadOneIsNamed(t *testing.T) {
	environment := map[string]string{"PRMM_MAX": "0.5g", "PRMM_GC_SHARE": "10 %", "PRMM_NO_AGENT": "yes"}
	getenv := func(name string) string { return environment[name] }
	if o, err := readOptions(getenv); err != nil || o.max != 512<<20 || o.gcShare != 0.1 || o.useAgent {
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

func TestGOGCRisesOnlyOnceCollectionHasLongTakenMoreThanItsShare(t *testing.T) {
	type phase struct {
		spans         int
		share, growth float64
	}
	for name, c := range map[string]struct {
		phases  []phase
		highest uint64
	}{
		"steady and dear":      {[]phase{{20, 0.25, 1}}, 800},
		"steady and cheap":     {[]phase{{500, 0.039, 1}}, 100},
		"a short burst":        {[]phase{{4, 0.3, 1}, {100, 0.01, 1}}, 100},
		"building its data":    {[]phase{{15, 0.4, 1.3}, {200, 0.01, 1}}, 100},
		"a burst after a calm": {[]phase{{200, 0.01, 1}, {20, 0.25, 1}}, 100},
		"dear after a calm":    {[]phase{{100000, 0.01, 1}, {80, 0.25, 1}}, 800},
	} {
		p, live, highest := pacer{}, 1e6, uint64(stockPercent)
		for _, phase := range c.phases {
			for i := 0; i < phase.spans; i++ {
				live *= phase.growth
				p.steer(200*time.Millisecond, phase.share, 0.04, uint64(live))
				highest = max(highest, p.percent)
			}
		}
		if highest != c.highest {
			t.Errorf("%s: GOGC rose to %d", name, highest)
		}
	}
}

func TestALeverKeepsTheProgramsBoundWheneverItIsSetAndUntilItIsPutBack(t *testing.T) {
	inForce := int64(1000)
	swap := func(value int64) (old int64) { old, inForce = inForce, value; return }
	l := lever{swap: swap, current: 1000, theirs: 1000}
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
		stacks := "goroutine 9 [running]:\nf()\n\ngoroutine " + header + ":\nmain.g[sleep]()\n"
		if hasWaker([]byte(stacks)) != expected {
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
