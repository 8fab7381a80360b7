// Package cfstest runs real servers and mounts in tests. It is package rig
// with errors turned into failures and with clean-up registered:
//
//	c := cfstest.New(t)
//	server := c.Serve("--import", source)
//	link := c.Link(server, testbed.Shape{Rate: 10 * testbed.Mbps, RoundTrip: 40 * time.Millisecond})
//	laptop := c.Mount(server, rig.MountOptions{Via: link})
//	laptop.Run("lka", "+"+device)
//	cfstest.SameTrees(t, source, laptop.Dir)
//
// Each type embeds its counterpart in rig, for when an error is expected:
//
//	link.Cut()
//	_, err := laptop.Mount.Run("sync", "--timeout", "1s")
//	said := cfstest.Failure(t, err).Stderr
//
// A test also fails if any child panics or reports a data race.
package cfstest

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

// patience is generous, since it only decides how soon a broken test fails.
const patience = 90 * time.Second

// Need skips the test if one of these programs is missing, or fails it when CI is set.
func Need(t testing.TB, tools ...string) {
	t.Helper()
	need.Tools(t, tools...)
}

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Failure ends the test unless err is from a command that ran and failed.
func Failure(t testing.TB, err error) *rig.CommandError {
	t.Helper()
	failure, ok := errors.AsType[*rig.CommandError](err)
	if !ok {
		t.Fatalf("want a command to fail, got error %v", err)
	}
	return failure
}

// Eventually waits until done holds. What names the thing waited for.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	Check(t, rig.Await(ctx, what, done))
}

// SameTrees ends the test if [rig.CompareTrees] finds a difference.
func SameTrees(t testing.TB, want, got string, ignore ...rig.Aspect) {
	t.Helper()
	Check(t, rig.CompareTrees(want, got, ignore...))
}

// AwaitContent waits until a file holds want. Until then it may be missing or hold
// something earlier. Any other bytes, and any other error, end the test at once.
func AwaitContent(t testing.TB, path, want string, earlier ...string) {
	t.Helper()
	Eventually(t, "new content in "+path, func() bool { return Holds(t, path, want, earlier...) })
}

// Holds is one look of AwaitContent.
func Holds(t testing.TB, path, want string, earlier ...string) bool {
	t.Helper()
	data, err := os.ReadFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false
	case err != nil:
		t.Fatal(err)
	case string(data) != want && !slices.Contains(earlier, string(data)):
		t.Fatalf("%s holds %d bytes that nobody wrote: %.80q", path, len(data), data)
	}
	return string(data) == want
}
