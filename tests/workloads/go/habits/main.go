// Programs with habits that importing prmm could upset. The argument names one.
package main

import (
	"bufio"
	"bytes"
	"fmt"
	"log"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"sync"
	"syscall"
	"time"
)

type node struct {
	next *node
	_    [7]int64
}

var (
	kept    *node
	garbage []byte
	blocks  [][]byte
)

// keep adds live data that is dear to mark.
func keep(mib int) {
	for i := 0; i < mib<<14; i++ {
		kept = &node{next: kept}
	}
}

func block() []byte {
	return bytes.Repeat([]byte{1}, 64<<10)
}

// fill adds live data that is cheap to mark, at about 500 MiB a second.
func fill(mib int) {
	for i := 0; i < mib<<4; i++ {
		blocks = append(blocks, block())
		if i%8 == 0 {
			time.Sleep(time.Millisecond)
		}
	}
}

func goalMiB() uint64 {
	return metric("/gc/heap/goal:bytes") >> 20
}

func limitMiB() int64 {
	return debug.SetMemoryLimit(-1) >> 20
}

// answer says the heap's goal, the limit, and whether a variable set that; and again for each line.
func answer() {
	for word, lines := "ready", bufio.NewScanner(os.Stdin); ; word = "sizes" {
		fmt.Println(word, goalMiB(), limitMiB(), os.Getenv("GOMEMLIMIT") != "")
		if !lines.Scan() {
			return
		}
	}
}

// churn makes garbage for this many collections.
func churn(cycles uint64) {
	for end := metric("/gc/cycles/total:gc-cycles") + cycles; metric("/gc/cycles/total:gc-cycles") < end; {
		for i := 0; i < 256; i++ {
			garbage = make([]byte, 1024)
		}
	}
}

func metric(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// churnUntilRaised makes garbage until the heap may be several times its live data.
func churnUntilRaised(liveMiB uint64) {
	for metric("/gc/heap/goal:bytes") < 7*liveMiB<<20 {
		churn(1)
	}
}

func dropFile() {
	_, err := os.Open("/dev/null")
	if err != nil {
		// On a busy machine, finalizers that are due may be waiting for a core. No cycle comes meanwhile.
		time.Sleep(500 * time.Millisecond)
		_, err = os.Open("/dev/null")
	}
	if err != nil {
		log.Fatal(err)
	}
}

// hold is long enough for many polls and adjustments.
func hold() {
	for end := time.Now().Add(1500 * time.Millisecond); time.Now().Before(end); {
		churn(1)
	}
}

var habits = map[string]func(){
	"deadlock": func() { <-make(chan int) },
	"deadlock-after-work": func() {
		keep(8)
		churn(5)
		<-time.After(500 * time.Millisecond)
		churn(5)
		var lock sync.Mutex
		lock.Lock()
		lock.Lock()
	},
	"deadlock-in-a-crowd": func() {
		for i := 0; i < 1500; i++ {
			go func() { select {} }()
		}
		select {}
	},
	"goexit": runtime.Goexit,
	// It waits as a deadlocked program does, but for a timer.
	"timer": func() {
		<-time.After(2 * time.Second)
		churn(3)
		fmt.Println("ready")
		_, _ = fmt.Scanln()
	},
	// Only collections close its files: about 130 each, at the stock GOGC.
	"drop-files": func() {
		// On one processor the finalizers get their turn, however busy the machine is.
		runtime.GOMAXPROCS(1)
		keep(16)
		for end := time.Now().Add(3 * time.Second); time.Now().Before(end); {
			dropFile()
			runtime.Gosched()
			for i := 0; i < 128; i++ {
				garbage = make([]byte, 1024)
			}
		}
	},
	// It begins to hold files once GOGC is high.
	"many-files": func() {
		keep(4)
		churnUntilRaised(4)
		for i := 0; i < 2000; i++ {
			file, err := os.Open("/dev/null")
			if err != nil {
				log.Fatal(err)
			}
			defer file.Close()
		}
		for metric("/gc/heap/goal:bytes") > 16<<20 {
			churn(1)
		}
	},
	"set-stock-percent": func() {
		keep(4)
		debug.SetGCPercent(100)
		hold()
		fmt.Println(debug.SetGCPercent(100))
	},
	"set-bounds-late": func() {
		keep(4)
		churnUntilRaised(4)
		percent, limit := debug.SetGCPercent(50), debug.SetMemoryLimit(40<<20)
		hold()
		fmt.Println(debug.SetGCPercent(percent), debug.SetMemoryLimit(limit)>>20)
		// With its bounds taken off again, the heap may grow again.
		keep(4)
		churnUntilRaised(8)
	},
	"limit": func() {
		time.Sleep(200 * time.Millisecond)
		answer()
	},
	// It holds 100 MiB, and waits until its heap may not grow to twice that.
	"squeezed": func() {
		fill(100)
		runtime.GC()
		for end := time.Now().Add(10 * time.Second); goalMiB() > 190 && time.Now().Before(end); {
			time.Sleep(10 * time.Millisecond)
		}
		answer()
	},
	// It has dropped most of 100 MiB, and waits for a limit that would have that given back.
	"spread": func() {
		fill(100)
		blocks = append([][]byte{}, blocks[:100]...)
		runtime.GC()
		for end := time.Now().Add(10 * time.Second); limitMiB() > 1<<20 && time.Now().Before(end); {
			time.Sleep(10 * time.Millisecond)
		}
		answer()
	},
	// Programs set a limit unless there is one, shed load near it, or put their own back.
	"read-limit": func() {
		time.Sleep(100 * time.Millisecond)
		mib, _ := strconv.Atoi(os.Args[2])
		fill(mib)
		changes := 0
		for n := 0; n < 8000; n++ {
			blocks[n%len(blocks)] = block()
			if n%4 == 0 {
				time.Sleep(time.Millisecond)
			}
			if debug.SetMemoryLimit(-1) != math.MaxInt64 {
				changes++
			}
		}
		fmt.Println("changes", changes)
	},
	"nothing": func() {},
	"wait-for-all": func() {
		time.Sleep(200 * time.Millisecond)
		for {
			if _, err := syscall.Wait4(-1, nil, 0, nil); err == syscall.ECHILD {
				fmt.Println("alone")
				return
			}
		}
	},
	"become-another": func() {
		time.Sleep(200 * time.Millisecond)
		log.Fatal(syscall.Exec(os.Args[0], []string{os.Args[0], "squeezed"}, os.Environ()))
	},
	// Live data that it never touches takes no memory.
	"ballast": func() {
		ballast := make([]byte, 1<<30)
		runtime.GC()
		time.Sleep(time.Second)
		runtime.KeepAlive(ballast)
	},
	"keep": func() {
		keep(80)
		fmt.Println("ready")
		for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
			churn(1)
			fmt.Println("churn")
		}
	},
	// Collection is dear for half a second, and cheap over the whole run.
	"burst": func() {
		keep(24)
		for i := 0; i < 6; i++ {
			churn(1)
			time.Sleep(70 * time.Millisecond)
		}
		time.Sleep(3 * time.Second)
	},
}

func main() {
	habits[os.Args[1]]()
}
