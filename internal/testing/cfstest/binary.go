package cfstest

import (
	"context"
	"io/fs"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/feature/rig/janitor"
)

// Binary returns the path of cfs, built once for this test binary, and with the
// race detector if this test binary has it.
func Binary(t testing.TB) string {
	t.Helper()
	binary, err := buildOnce()
	Check(t, err)
	return binary
}

// binaryKeeper must stay reachable, or it would remove the binary too early.
var binaryKeeper *janitor.Janitor

var buildOnce = sync.OnceValues(func() (binary string, err error) {
	if err := touchSources(); err != nil {
		return "", err
	}
	if binaryKeeper, err = janitor.New(""); err != nil {
		return "", err
	}
	var flags []string
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		flags = append(flags, "-race")
	}
	return rig.Build(context.Background(), binaryKeeper.Dir, flags...)
})

// touchSources lists the module's folders. `go test` notes what a test opens,
// and would otherwise repeat a cached result after cfs has changed.
func touchSources() error {
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return err
	}
	root := filepath.Dir(strings.TrimSpace(string(goMod)))
	return filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" && entry.IsDir() {
			return fs.SkipDir
		}
		return nil
	})
}
