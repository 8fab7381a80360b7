package rig

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
)

// Build compiles cfs into dir, with flags for `go build`, and returns its path.
// The working directory must be inside the module.
func Build(ctx context.Context, dir string, flags ...string) (string, error) {
	binary := filepath.Join(dir, "cfs")
	// Unlike go build, go run keeps what it has linked, for the next package's tests.
	args := append([]string{"run", "-buildvcs=false", "-exec", "cp"}, flags...)
	cmd := exec.CommandContext(ctx, "go", append(args, "github.com/caravanfs/caravanfs/cmd/cfs", binary)...)
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building cfs: %w: %s", err, output)
	}
	return binary, nil
}
