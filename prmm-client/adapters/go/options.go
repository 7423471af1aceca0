//go:build linux

package prmm

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"prmm/internal/size"
	"prmm/internal/whiteboard"
)

// options are the PRMM_* variables that apply to Go.
type options struct {
	dir            string
	useAgent       bool
	verbose        bool
	weight         float64
	priority       int64
	min, max       uint64
	minUtilisation float64
}

func readOptions(getenv func(string) string) (options, error) {
	o := options{dir: "/run/prmm", weight: 1, max: math.MaxInt64, minUtilisation: 0.5}
	var failure error
	read := func(name string, parse func(string) error) {
		if text := strings.TrimSpace(getenv(name)); text != "" && failure == nil {
			if err := parse(text); err != nil {
				failure = fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	var noAgent bool
	read("PRMM_DIR", func(text string) error { o.dir = text; return nil })
	read("PRMM_NO_AGENT", func(text string) (err error) { noAgent, err = parseSwitch(text); return })
	read("PRMM_VERBOSE", func(text string) (err error) { o.verbose, err = parseSwitch(text); return })
	read("PRMM_WEIGHT", func(text string) (err error) { o.weight, err = parseWeight(text); return })
	read("PRMM_PRIORITY", func(text string) (err error) { o.priority, err = strconv.ParseInt(text, 10, 64); return })
	read("PRMM_MIN", func(text string) (err error) { o.min, err = size.Parse(text); return })
	read("PRMM_MAX", func(text string) (err error) { o.max, err = size.Parse(text); return })
	// It is checked as for any runtime, and has no effect: the heap never grows to save time.
	read("PRMM_GC_SHARE", func(text string) (err error) { _, err = parsePart(text); return })
	read("PRMM_MIN_UTILISATION", func(text string) (err error) { o.minUtilisation, err = parsePart(text); return })
	if policy := getenv("PRMM_POLICY"); o.verbose && policy != "" && policy != "auto" {
		say("the policy %s does not take, as Go has only auto", policy)
	}
	o.useAgent = !noAgent
	return o, failure
}

func parseSwitch(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "1", "true", "yes", "on":
		return true, nil
	case "0", "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither 1 nor 0", text)
}

func parseWeight(text string) (float64, error) {
	weight, err := strconv.ParseFloat(text, 64)
	if err != nil || !(weight >= 0.01 && weight <= 100) {
		return 0, fmt.Errorf("%q is not a number from 0.01 to 100", text)
	}
	return weight, nil
}

func parsePart(text string) (float64, error) {
	share, err := strconv.ParseFloat(strings.TrimSpace(strings.TrimSuffix(text, "%")), 64)
	if strings.HasSuffix(text, "%") {
		share /= 100
	}
	if err != nil || !(share > 0 && share < 1) {
		return 0, fmt.Errorf("%q is not between 0%% and 100%%; write it like 5%% or 0.05", text)
	}
	return share, nil
}

// report is the part of the report that never changes.
func (o options) report() whiteboard.Report {
	report := whiteboard.Report{Policy: whiteboard.Auto, Strategy: whiteboard.Selfish, Priority: o.priority}
	copy(report.Runtime[:], "go")
	report.Weight, report.Min = whiteboard.Known(uint64(o.weight*1000)), whiteboard.Known(o.min)
	return report
}
