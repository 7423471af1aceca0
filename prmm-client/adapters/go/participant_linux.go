package prmm

import (
	"fmt"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"syscall"
	"time"

	"prmm/internal/limit"
	"prmm/internal/whiteboard"
)

const (
	// poll is how often the whiteboard and the runtime's figures are read: a few cycles of a small heap.
	poll = 20 * time.Millisecond
	// survey is how often /proc and the cgroups are, which costs more.
	survey = 100 * time.Millisecond
	// shrinkLag is about how long Go takes to give memory back. Survivors never move, so a heap
	// that has spread takes many cycles.
	shrinkLag = 1500 * time.Millisecond
	// A heap that is over its limit is left to the runtime while its cycles are no further apart:
	// a few surveys, so that one low reading of the limits forces nothing.
	longestQuiet = 300 * time.Millisecond
	// misfitsToSay are the cycles in a row that must find too much live, as one may count garbage.
	misfitsToSay = 3
)

type participant struct {
	options  options
	seat     whiteboard.Seat
	heap     heap
	cost     cost
	gogc     gogc
	report   whiteboard.Report
	limit    setting
	deadlock deadlock
	idleness idleness
	// ownCycles are the collections that it has made the runtime do.
	ownCycles uint64
	// own is its budget, from the agent or worked out by itself; 0 if there is none.
	own uint64
	// available is what it could have if nobody else grew.
	available  uint64
	usage      limit.Usage
	surveyedAt time.Time
	// forced gives the length of the forced collection that is under way, if there is one.
	forced   chan time.Duration
	forcedAt time.Time
	// cycleAt is when a cycle last ended, and withinAt when the heap was last within its limit.
	cycleAt, withinAt time.Time
	rest              time.Duration
	misfits           int
	saidNoFit         bool
	saidBlind         bool
}

func init() {
	options, err := readOptions(os.Getenv)
	if err != nil {
		say("go does not take part: %v", err)
		return
	}
	p := &participant{options: options, gogc: newGOGC(os.Getenv("GOGC") != "")}
	theirs := debug.SetMemoryLimit(-1)
	p.limit = setting{swap: debug.SetMemoryLimit, current: theirs, theirs: theirs}
	p.seat.Dir = options.dir
	p.report = options.report()
	p.detail("go takes part")
	// The first limit is in place before main allocates anything.
	p.poll()
}

// poll arranges the next one too. Between polls there is no goroutine for the program to see.
func (p *participant) poll() {
	began := time.Now()
	p.step(began)
	if p.heap.isLittered() && !p.gogc.isTheirs() {
		runtime.GC()
		p.ownCycles++
	}
	if !p.deadlock.isPossible(began, less(p.heap.cycles, p.ownCycles)) {
		time.AfterFunc(poll, p.poll)
		return
	}
	p.detail("the program may be deadlocked; standing aside until it next collects")
	p.growTo(0, false)
	p.seat.Leave()
	afterCollection(p.poll)
}

// say does not use os.Stderr, through which a write to a closed pipe ends the program.
func say(format string, arguments ...any) {
	line := fmt.Sprintf("prmm[%d]: %s\n", os.Getpid(), fmt.Sprintf(format, arguments...))
	_, _ = syscall.Write(syscall.Stderr, []byte(line))
}

func (p *participant) detail(format string, arguments ...any) {
	if p.options.verbose {
		say(format, arguments...)
	}
}

func (p *participant) step(now time.Time) {
	cycleEnded := p.heap.update(now)
	if cycleEnded {
		p.cycleAt = now
	}
	if p.heap.knowsPercent {
		p.gogc.notice(p.heap.percent)
	}
	if p.options.useAgent {
		if news := p.seat.Maintain(now); news != "" {
			p.detail("%s", news)
		}
	}
	advice, whole := p.seat.Advice()
	budget, known := advice.Budget.Get()
	advised := whole && known
	if now.Sub(p.surveyedAt) >= survey {
		p.surveyedAt, p.usage = now, limit.ReadUsage()
		p.cost.measure(now, &p.heap, &p.report)
		if !advised {
			p.followLimits()
		}
		if p.idleness.hasBegun(now, cpuTime()) {
			p.giveBack()
		}
	}
	if advised {
		p.own, p.available = budget, budget
		if available, known := advice.Available.Get(); known {
			p.available = available
		}
	}
	budget = min(p.own, p.options.max)
	if p.own != 0 {
		if cycleEnded {
			// The agent's budget lags a floor that has just grown, until it says that this does not fit.
			p.judgeFit(budget, !advised || advice.DoesNotFit != 0 || p.floor() > p.options.max)
		}
		p.obey(now, budget, cycleEnded)
	}
	p.growTo(min(p.options.min, budget), cycleEnded)
	p.publish()
}

// growTo lets the process pass its default size as far as bytes, if the user has set a minimum.
// Nothing else does: survivors never move, so what a heap took may never come back.
func (p *participant) growTo(bytes uint64, cycleEnded bool) {
	if p.options.min == 0 {
		return
	}
	live, mustLook := p.heap.live, false
	if !p.heap.knowsPercent {
		// Before Go 1.21, live lags a cycle, and only setting GOGC shows what the program has done with it.
		live, mustLook = max(live, p.heap.least), cycleEnded && p.gogc.isTheirs()
	}
	p.gogc.raiseTo(percentFor(less(bytes, p.outside()+p.heap.overhead+live), live), mustLook)
}

// outside is what the process holds that the runtime's own limit does not count.
func (p *participant) outside() uint64 {
	return p.usage.File + less(p.usage.Anonymous, p.heap.recentTotal)
}

func (p *participant) floor() uint64 {
	return p.outside() + p.heap.overhead + p.heap.live
}

func (p *participant) shrinkTime() time.Duration {
	return shrinkLag + 2*p.cost.cycle/time.Duration(runtime.GOMAXPROCS(0))
}

// budgetAlone is the Rust client's rule for a process with no agent. Both test testdata/budgets.txt.
func budgetAlone(available, floor uint64) uint64 {
	return available - less(available, floor)/8
}

func (p *participant) followLimits() {
	available, err := limit.Available("/", p.usage.File+p.usage.Anonymous)
	if err != nil {
		if !p.saidBlind {
			p.detail("%v; the heap is left to the runtime", err)
		}
		p.own, p.saidBlind = 0, true
		p.limitTo(math.MaxInt64)
		return
	}
	p.own, p.available = max(budgetAlone(available, p.floor()), 1), available
}

func (p *participant) obey(now time.Time, budget uint64, cycleEnded bool) {
	fits := p.floor() <= budget
	slack := min(less(p.available, budget)/4, p.options.max-budget)
	allowed := p.heap.allowed(less(budget, p.outside()), slack, fits)
	if fits || budget == p.options.max || !isSwapping() {
		// A limit under what is in use holds up every goroutine that allocates for a whole cycle.
		// So until one has ended it falls only far enough to start one.
		gentle := min(uint64(p.limit.current), p.heap.eased(p.heap.inUse()+p.heap.live/2))
		if cycleEnded || p.heap.cycles == 0 {
			gentle = 0
		}
		p.limitTo(max(p.heap.eased(allowed), gentle))
	} else {
		// No limit can stop the paging now. A tight one has the runtime mark without pause, which
		// keeps every page in use, and the kernel then kills with swap still free.
		p.limitTo(math.MaxInt64)
	}

	// The limit acts only as the program allocates, and its scavenger is slow.
	over := p.heap.total > allowed+allowed/32
	quiet := time.Duration(min(uint64(now.Sub(p.cycleAt)), uint64(now.Sub(p.withinAt))))
	isLate := quiet > longestQuiet+p.cost.cycle || now.Sub(p.withinAt) > 2*p.shrinkTime()
	if !over {
		p.rest, p.withinAt = 0, now
	} else if isLate && now.Sub(p.forcedAt) >= p.rest && p.forced == nil {
		p.detail("collecting (over-budget): it holds %d MiB and may have %d MiB", p.heap.total>>20, allowed>>20)
		p.ownCycles++
		p.report.ForcedCollections++
		p.report.ForcedReason = whiteboard.OverBudget
		// The polls go on meanwhile, or the heap would grow back to a limit that has gone stale.
		forced := make(chan time.Duration, 1)
		p.forced = forced
		go func() {
			debug.FreeOSMemory()
			forced <- time.Since(now)
		}()
	}
	select {
	case took := <-p.forced:
		// The rest keeps the utilisation floor, and doubles while collections achieve nothing.
		rest := float64(took) * p.options.minUtilisation / (1 - p.options.minUtilisation)
		p.rest = time.Duration(min(max(uint64(rest), uint64(2*p.rest)), uint64(30*time.Second)))
		p.forced, p.forcedAt = nil, now
	default:
	}
}

// giveBack does at once what the runtime would within minutes of the program's going idle, if that
// would give back a quarter. Whoever has set GOGC has chosen when it collects.
func (p *participant) giveBack() {
	spare := less(p.heap.total, p.heap.leastLimit(true))
	if spare > max(p.heap.total/4, 16<<20) && p.heap.cycles > 0 && !p.gogc.isTheirs() && !isSwapping() {
		p.detail("idle: giving back about %d MiB", spare>>20)
		debug.FreeOSMemory()
		p.ownCycles++
	}
}

// judgeFit is called when a cycle has ended, and speaks only on proof. The floor is an estimate: it
// counts pages that were never touched, and files' pages.
func (p *participant) judgeFit(budget uint64, final bool) {
	p.saidNoFit = p.saidNoFit && p.floor()+p.floor()/4 > budget
	if p.saidNoFit || !final || p.floor() <= budget {
		p.misfits = 0
		return
	}
	resident, _ := status("RssAnon")
	swapped, _ := status("VmSwap")
	needed := less((resident+swapped)<<10, less(p.heap.total, p.heap.overhead+p.heap.live))
	if !isMisfit(needed, swapped<<10, budget, p.options.max) {
		p.misfits = 0
	} else if p.misfits++; p.misfits == misfitsToSay {
		p.saidNoFit = true
		say("does not fit: live data and memory outside the heap take %d MiB, and the budget is %d MiB; raise the limit",
			needed>>20, budget>>20)
	}
}

// isMisfit holds that what is resident does fit, unless it is past the user's own maximum.
func isMisfit(needed, swapped, budget, most uint64) bool {
	return needed > most || (swapped > 0 && needed > budget)
}

func (p *participant) limitTo(bytes uint64) {
	p.limit.notice(debug.SetMemoryLimit(-1))
	// It is odd, so that a program that sets a round number is noticed.
	choose := func(theirs int64) int64 { return int64(min(bytes|1, uint64(theirs))) }
	chosen, current := uint64(choose(p.limit.theirs)), uint64(p.limit.current)
	change := max(chosen, current) - min(chosen, current)
	if change == 0 || (change <= current/128 && chosen != uint64(p.limit.theirs)) {
		return
	}
	if change > current/10 {
		p.detail("the memory limit is %d MiB (live %d MiB, outside the heap %d MiB)", chosen>>20, p.heap.live>>20, p.outside()>>20)
	}
	p.limit.set(choose)
}

func (p *participant) publish() {
	r, h, known := &p.report, &p.heap, whiteboard.Known
	r.Heap, r.Live, r.Floor = known(less(h.total, h.overhead)), known(h.live), known(p.floor())
	r.Target, r.Default = known(h.goal), known(p.floor()+h.live)
	r.Want = r.Default
	if most := min(p.options.max, uint64(p.limit.theirs)+p.outside()); most < math.MaxInt64 {
		r.Max = known(most)
	}
	r.RSS, r.Collections = known(p.usage.File+p.usage.Anonymous), h.cycles
	r.ShrinkNs = known(uint64(p.shrinkTime()))
	// Its limit already answers pressure, so a call to collect is answered at once.
	r.Attended = p.seat.Attention()
	p.seat.Publish(r)
}
