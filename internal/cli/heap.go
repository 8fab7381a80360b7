package cli

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// SteerHeap tunes the garbage collector of a long-running command until ctx
// ends. Go's default lets the heap double: a small one is collected needlessly
// often, and a large one takes twice the memory. GOGC overrides it.
func SteerHeap(ctx context.Context) {
	const (
		comfortable  = 150 << 20
		leastPercent = 35
		mostPercent  = 300
	)
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for percent := 100; ; {
		// A percentage that suited a small heap must not outlast it: a busy process overshoots in a fraction of a second.
		collected := nextCollection()
		metrics.Read(live)
		if want := min(max(int(100*comfortable/(live[0].Value.Uint64()+1))-100, leastPercent), mostPercent); want != percent {
			percent = want
			debug.SetGCPercent(percent)
		}
		select {
		case <-collected:
		case <-ctx.Done():
			return
		}
	}
}

// nextCollection returns a channel that is closed once the collector has run again.
func nextCollection() <-chan struct{} {
	collected := make(chan struct{})
	// It holds a pointer, or else it could share its allocation with something that lives on.
	garbage := new(*byte)
	runtime.AddCleanup(garbage, func(c chan struct{}) { close(c) }, collected)
	return collected
}
