package cli

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"runtime/pprof"
	"syscall"
)

// reportVitals makes each SIGUSR1 leave a heap profile and a list of goroutines in
// the folder that CARAVANFS_VITALS names, if it is set. They show a leak in a process that keeps running.
func reportVitals() {
	dir := os.Getenv("CARAVANFS_VITALS")
	if dir == "" {
		return
	}
	asked := make(chan os.Signal, 1)
	signal.Notify(asked, syscall.SIGUSR1)
	go func() {
		for n := 1; ; n++ {
			<-asked
			if err := writeVitals(filepath.Join(dir, fmt.Sprintf("%d-%d", os.Getpid(), n))); err != nil {
				_, _ = fmt.Fprintln(os.Stderr, "cfs: CARAVANFS_VITALS:", err)
			}
		}
	}()
}

func writeVitals(stem string) error {
	// It takes two collections to empty a sync.Pool. After the second, only what is in use stays resident.
	runtime.GC()
	debug.FreeOSMemory()
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	var heap, text bytes.Buffer
	fmt.Fprintf(&text, "live heap: %d\n", memory.HeapAlloc)
	return errors.Join(
		pprof.Lookup("goroutine").WriteTo(&text, 1),
		pprof.WriteHeapProfile(&heap),
		os.WriteFile(stem+".heap.prof", heap.Bytes(), 0o600),
		os.WriteFile(stem+".txt", text.Bytes(), 0o600),
	)
}
