package cli

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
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
	tick := time.NewTicker(250 * time.Millisecond)
	defer tick.Stop()
	for percent := 100; ; {
		metrics.Read(live)
		if want := min(max(int(100*comfortable/(live[0].Value.Uint64()+1))-100, leastPercent), mostPercent); want != percent {
			percent = want
			debug.SetGCPercent(percent)
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			return
		}
	}
}
