package prmm

import (
	"strings"
	"testing"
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
