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
	// poll is how often the whiteboard and the runtime's figures are read.
	poll = 20 * time.Millisecond
	// survey is how often /proc and the cgroups are.
	survey = 100 * time.Millisecond
	// shrinkLag is about how long Go takes to give memory back. Survivors never move, so a heap
	// that has spread takes many cycles.
	shrinkLag = 1500 * time.Millisecond
	// A heap that is over its limit is left to the runtime while its cycles are no further apart.
	longestQuiet = 300 * time.Millisecond
	// misfitsToSay are the cycles in a row that must find too much live, as one may count garbage.
	misfitsToSay = 3
)

type participant struct {
	options  options
	seat     whiteboard.Seat
	heap     heap
	pacer    pacer
	report   whiteboard.Report
	limit    lever
	deadlock deadlock
	idleness idleness
	reserve  reserve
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
	p := &participant{options: options, pacer: newPacer(os.Getenv("GOGC") != "")}
	theirs := debug.SetMemoryLimit(-1)
	p.limit = lever{swap: debug.SetMemoryLimit, current: theirs, theirs: theirs}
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
	if p.heap.isLittered() && p.pacer.enabled && p.pacer.lever.theirs == unset {
		runtime.GC()
		p.ownCycles++
	}
	if !p.deadlock.isPossible(began, less(p.heap.cycles, p.ownCycles)) {
		time.AfterFunc(poll, p.poll)
		return
	}
	p.detail("the program may be deadlocked; standing aside until it next collects")
	p.pacer.apply(&p.heap, false, 0)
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
			p.followLimits(now)
		}
		if p.idleness.hasBegun(now, cpuTime()) {
			p.giveBack()
		}
	}
	if advised && known {
		p.own, p.available = budget, budget
		if available, known := advice.Available.Get(); known {
			p.available = available
		}
	}
	if p.own != 0 {
		if cycleEnded {
			// The agent's budget lags a floor that has just grown, until it says that this does not fit.
			p.judgeFit(min(p.own, p.options.max), !advised || !known || advice.DoesNotFit != 0 || p.floor() > p.options.max)
		}
		p.obey(now, min(p.own, p.options.max), cycleEnded)
	}
	swapFree, _ := advice.SwapFree.Get()
	p.pacer.apply(&p.heap, cycleEnded, p.room(swapFree))
	p.publish()
}

// room is the free space that the heap may have past its stock size. Survivors never move, so a heap
// that has spread may not shrink in time for a neighbour, and without swap that is a kill. So it takes
// only a quarter of what is available, unless the user's minimum is more.
func (p *participant) room(swapFree uint64) uint64 {
	if p.own == 0 || p.floor() > p.own {
		return 0
	}
	return less(max(p.available/4+min(swapFree, p.available), p.options.min), p.floor())
}

// outside is what the process holds that the runtime's own limit does not count.
func (p *participant) outside() uint64 {
	return p.usage.File + less(p.usage.Anonymous, p.heap.recentTotal)
}

func (p *participant) floor() uint64 {
	return p.outside() + p.heap.overhead + p.heap.live
}

// stock is what the process would come to hold without prmm.
func (p *participant) stock() uint64 {
	return p.floor() + p.heap.live
}

func (p *participant) shrinkTime() time.Duration {
	return shrinkLag + 2*p.pacer.cycle/time.Duration(runtime.GOMAXPROCS(0))
}

func (p *participant) followLimits(now time.Time) {
	available, err := limit.Available("/", p.usage.File+p.usage.Anonymous)
	if err != nil {
		if !p.saidBlind {
			p.detail("%v; the heap is left to the runtime", err)
		}
		p.own, p.saidBlind = 0, true
		p.limitTo(math.MaxInt64)
		return
	}
	p.available = available
	p.own = p.reserve.budget(now, available, p.floor(), p.stock(), p.shrinkTime())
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
	isLate := quiet > longestQuiet+p.pacer.cycle || now.Sub(p.withinAt) > 2*p.shrinkTime()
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
	if spare > max(p.heap.total/4, 16<<20) && p.heap.cycles > 0 && p.pacer.enabled && p.pacer.lever.theirs == unset && !isSwapping() {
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
	r.Target, r.Stock = known(h.goal), known(p.stock())
	r.Want = known(p.floor() + p.pacer.wanted(h.live))
	if most := min(p.options.max, uint64(p.limit.theirs)+p.outside()); most < math.MaxInt64 {
		r.Max = known(most)
	}
	r.RSS = known(p.usage.File + p.usage.Anonymous)
	r.Collections, r.CollectionNs = h.cycles, uint64(p.pacer.collecting)
	r.AllocationRate, r.CollectionRate = p.pacer.allocationRate, p.pacer.collectionRate
	r.ShrinkNs = known(uint64(p.shrinkTime()))
	// Its limit already answers pressure, so a call to collect is answered at once.
	r.Attended = p.seat.Attention()
	p.seat.Publish(r)
}
