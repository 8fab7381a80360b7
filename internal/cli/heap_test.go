package cli

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"testing"
	"time"
)

func TestSteerHeapFollowsTheLiveHeapUpAndDown(t *testing.T) {
	t.Setenv("GOGC", "")
	before := debug.SetGCPercent(100)
	var steering sync.WaitGroup
	steering.Go(func() { SteerHeap(t.Context()) })
	t.Cleanup(func() {
		steering.Wait()
		debug.SetGCPercent(before)
	})
	awaitPercent := func(want uint64) {
		t.Helper()
		percent := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
			runtime.GC()
			if metrics.Read(percent); percent[0].Value.Uint64() == want {
				return
			} else if time.Since(start) > time.Minute {
				t.Fatalf("the heap may grow by %d %%, want %d", percent[0].Value.Uint64(), want)
			}
		}
	}

	awaitPercent(300)
	large := make([]byte, 200<<20)
	awaitPercent(35)
	runtime.KeepAlive(large)
	awaitPercent(300)
}
