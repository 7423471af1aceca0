package prmm

import (
	"fmt"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"prmm/internal/limit"
	"prmm/internal/whiteboard"
)

const (
	// poll is how often the whiteboard and the runtime's figures are read.
	poll = 20 * time.Millisecond
	// survey is how often /proc and the cgroups are.
	survey = 100 * time.Millisecond
	// shrinkLag is about how long Go takes to give memory back once it is made to.
	shrinkLag = 700 * time.Millisecond
)

type participant struct {
	options   options
	seat      whiteboard.Seat
	heap      heap
	pacer     pacer
	report    whiteboard.Report
	userLimit uint64
	setLimit  uint64
	// own is the budget that it works out by itself; 0 if it cannot.
	own        uint64
	usage      limit.Usage
	surveyedAt time.Time
	forcedAt   time.Time
	rest       time.Duration
	saidNoFit  bool
	saidBlind  bool
}

func init() {
	options, err := readOptions(os.Getenv)
	if err != nil {
		say("go does not take part: %v", err)
		return
	}
	p := &participant{options: options, userLimit: uint64(debug.SetMemoryLimit(-1))}
	p.setLimit = p.userLimit
	p.seat.Dir = options.dir
	p.report = options.report()
	p.pacer.enabled = os.Getenv("GOGC") == ""
	p.detail("go takes part")
	// The first limit is in place before main allocates anything.
	p.step(time.Now())
	go func() {
		for now := range time.Tick(poll) {
			p.step(now)
		}
	}()
}

func say(format string, arguments ...any) {
	fmt.Fprintf(os.Stderr, "prmm[%d]: %s\n", os.Getpid(), fmt.Sprintf(format, arguments...))
}

func (p *participant) detail(format string, arguments ...any) {
	if p.options.verbose {
		say(format, arguments...)
	}
}

func (p *participant) step(now time.Time) {
	if p.heap.update(now) {
		p.pacer.adjust(now, &p.heap, p.options.gcShare)
	}
	if p.options.useAgent {
		if news := p.seat.Maintain(now); news != "" {
			p.detail("%s", news)
		}
	}
	advice, advised := p.seat.Advice()
	budget, known := advice.Budget.Get()
	if now.Sub(p.surveyedAt) >= survey {
		p.surveyedAt, p.usage = now, limit.ReadUsage()
		if !advised || !known {
			p.followLimits()
		}
	}
	if advised && known {
		p.own = budget
	}
	if p.own != 0 {
		// The agent's budget lags a floor that has just grown, until it says that this does not fit.
		p.obey(now, min(p.own, p.options.max), !advised || !known || advice.DoesNotFit != 0)
	}
	p.pacer.apply(p.own != 0)
	p.publish()
}

// outside is what the process holds that the runtime's own limit does not count.
func (p *participant) outside() uint64 {
	return p.usage.File + less(p.usage.Anonymous, p.heap.recentTotal)
}

func (p *participant) floor() uint64 {
	return p.outside() + p.heap.overhead + p.heap.live
}

// followLimits keeps an eighth of the spare memory back, having no warning of a neighbour's growth.
func (p *participant) followLimits() {
	available, err := limit.Available("/", p.usage.File+p.usage.Anonymous)
	if err != nil {
		if !p.saidBlind {
			say("%v; the heap is left to the runtime", err)
		}
		p.own, p.saidBlind = 0, true
		p.limitTo(math.MaxInt64)
		return
	}
	p.own = max(available-less(available, p.floor())/8, 1)
}

func (p *participant) obey(now time.Time, budget uint64, final bool) {
	fits := p.floor() <= budget
	if !fits && final && !p.saidNoFit {
		say("does not fit: live data and memory outside the heap take %d MiB, and the budget is %d MiB; raise the limit",
			p.floor()>>20, budget>>20)
	}
	p.saidNoFit = (!fits && final) || (p.saidNoFit && p.floor()+p.floor()/4 > budget)
	allowed := max(less(budget, p.outside()), p.heap.leastLimit(fits))
	p.limitTo(allowed)

	// The limit acts only as the program allocates, and its scavenger is slow.
	over := p.heap.total > allowed+allowed/32
	if !over {
		p.rest = 0
	} else if now.Sub(p.forcedAt) >= p.rest {
		p.detail("collecting (over-budget): it holds %d MiB and may have %d MiB", p.heap.total>>20, allowed>>20)
		debug.FreeOSMemory()
		p.report.ForcedCollections++
		p.report.ForcedReason = whiteboard.OverBudget
		p.forcedAt = time.Now()
		// The rest keeps the utilisation floor, and doubles while collections achieve nothing.
		took := float64(p.forcedAt.Sub(now)) * p.options.minUtilisation / (1 - p.options.minUtilisation)
		p.rest = time.Duration(min(max(uint64(took), uint64(2*p.rest)), uint64(30*time.Second)))
	}
}

func (p *participant) limitTo(bytes uint64) {
	// A limit that is not the one that we set is one that the program has set since.
	if current := uint64(debug.SetMemoryLimit(-1)); current != p.setLimit {
		p.userLimit, p.setLimit = current, current
	}
	bytes = min(bytes, p.userLimit)
	change := max(bytes, p.setLimit) - min(bytes, p.setLimit)
	if change <= p.setLimit/128 && bytes != p.userLimit {
		return
	}
	if change > p.setLimit/10 {
		p.detail("the memory limit is %d MiB (live %d MiB, outside the heap %d MiB)", bytes>>20, p.heap.live>>20, p.outside()>>20)
	}
	p.setLimit = bytes
	debug.SetMemoryLimit(int64(bytes))
}

func (p *participant) publish() {
	r, h, known := &p.report, &p.heap, whiteboard.Known
	r.Heap, r.Live, r.Floor = known(less(h.total, h.overhead)), known(h.live), known(p.floor())
	r.Target = known(h.goal)
	r.Want = known(p.floor() + p.pacer.wanted(h.live))
	if most := min(p.options.max, min(p.userLimit, math.MaxInt64)+p.outside()); most < math.MaxInt64 {
		r.Max = known(most)
	}
	r.RSS = known(p.usage.File + p.usage.Anonymous)
	r.Collections, r.CollectionNs = h.cycles, uint64(p.pacer.collecting)
	r.AllocationRate, r.CollectionRate = p.pacer.allocationRate, p.pacer.collectionRate
	r.ShrinkNs = known(uint64(shrinkLag + 2*p.pacer.cycle/time.Duration(runtime.GOMAXPROCS(0))))
	// Its limit already answers pressure, so a call to collect is answered at once.
	r.Attended = p.seat.Attention()
	p.seat.Publish(r)
}
