// Package need skips a test on a machine that lacks what the test needs. When
// CI is set it fails the test instead, so that no check is lost unnoticed.
package need

import (
	"os"
	"os/exec"
	"testing"
)

// Lacking ends the test for the given reason.
func Lacking(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

// Tools needs these programs on the PATH.
func Tools(t testing.TB, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			Lacking(t, "%s is not installed; `make test` installs it", tool)
		}
	}
}

// FUSE needs this user to be able to mount FUSE file systems.
func FUSE(t testing.TB) {
	t.Helper()
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		Lacking(t, "FUSE is not available: %v", err)
	}
	_ = device.Close()
	if os.Geteuid() != 0 {
		Tools(t, "fusermount3")
	}
}

// Root needs the test to run as root.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Lacking(t, "this test must run as root")
	}
}
