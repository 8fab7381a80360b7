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
	args := append([]string{"build", "-buildvcs=false", "-ldflags=-w", "-o", binary}, flags...)
	cmd := exec.CommandContext(ctx, "go", append(args, "github.com/caravanfs/caravanfs/cmd/cfs")...)
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building cfs: %w: %s", err, output)
	}
	return binary, nil
}
