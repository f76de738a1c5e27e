// The work of bench/c/threads.c, with goroutines on one processor.
package main

import (
	"fmt"
	"runtime"
	"sync"
	"time"
)

const n, batch, rounds = 100000, 100, 15

// Global, so that starting a goroutine allocates no closure.
var group sync.WaitGroup

func report(row string, run func() int) {
	for round := 0; round < rounds; round++ {
		start := time.Now()
		operations := run()
		each := float64(time.Since(start).Nanoseconds()) / float64(operations)
		fmt.Printf("%s\tGo\t%f\n", row, each)
	}
}

func yieldOften() {
	for i := 0; i < n; i++ {
		runtime.Gosched()
	}
	group.Done()
}

func yield() int {
	group.Add(2)
	go yieldOften()
	yieldOften()
	group.Wait()
	return 2 * n
}

func nothing() {
	group.Done()
}

func spawn(size int) int {
	for done := 0; done < n; done += size {
		group.Add(size)
		for i := 0; i < size; i++ {
			go nothing()
		}
		group.Wait()
	}
	return n
}

func pingPong() int {
	there, back := make(chan int), make(chan int)
	go func() {
		for i := 0; i < n; i++ {
			back <- <-there
		}
	}()
	for i := 0; i < n; i++ {
		there <- i
		<-back
	}
	return 2 * n
}

func main() {
	runtime.GOMAXPROCS(1)
	report("C yield", yield)
	report("C spawn and join, one at a time", func() int { return spawn(1) })
	report("C spawn and join, 100 at a time", func() int { return spawn(batch) })
	report("C channel, one way", pingPong)
}
