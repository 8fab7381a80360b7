package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/pprof"

	"github.com/spf13/cobra"
)

// LongRunning tunes a command's heap, and makes it leave CPU and heap profiles in the
// folder that CARAVANFS_PROFILES names, if it is set.
func LongRunning(cmd *cobra.Command) *cobra.Command {
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		go SteerHeap(cmd.Context())
		reportVitals()
		dir := os.Getenv("CARAVANFS_PROFILES")
		if dir == "" {
			return run(cmd, args)
		}
		stem := filepath.Join(dir, fmt.Sprintf("%s-%d", cmd.Name(), os.Getpid()))
		cpu, errCPU := os.Create(stem + ".cpu.prof")
		heap, errHeap := os.Create(stem + ".heap.prof")
		if err := errors.Join(errCPU, errHeap); err != nil {
			return err
		}
		err := errors.Join(pprof.StartCPUProfile(cpu), run(cmd, args))
		pprof.StopCPUProfile()
		return errors.Join(err, pprof.WriteHeapProfile(heap), cpu.Close(), heap.Close())
	}
	return cmd
}
