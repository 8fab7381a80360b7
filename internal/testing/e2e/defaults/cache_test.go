package defaults

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestPendingWorkMovesOutOfTheCacheFolder(t *testing.T) {
	s := newSite(t)
	host := s.NewHost()
	point := filepath.Join(host.Home, "work")
	shell := func(script string) string {
		t.Helper()
		script = `cfs() { "$0" "$@"; }; ` + script
		out, err := host.Output(host.Command("sh", "-ec", script, cfstest.Binary(t), s.server.Addr, point, s.server.Key))
		cfstest.Check(t, err)
		return out
	}
	const mount = `cfs mount "$1" "$2" --key "$3"; `
	shell(mount + `cfs disconnect --mount "$2"; echo precious >"$2/f"; cfs unmount "$2"`)
	// That is where the first release kept it.
	shell(`mkdir -p "$XDG_CACHE_HOME"; mv "$XDG_STATE_HOME/caravanfs/caches" "$XDG_CACHE_HOME/caravanfs"`)
	s.wantWords(shell("cfs doctor || true"), "cleaners may delete")
	shell(mount + `rm -r "$XDG_CACHE_HOME"; cfs sync --mount "$2"; cfs unmount "$2"`)
	s.b.Sync()
	s.wantOutput(s.b, "cat f", "precious")
}

func TestMountSaysSoWhenItsCacheIsDeleted(t *testing.T) {
	t.Parallel()
	for name, pattern := range map[string]string{"folder": "", "segment": "log/*.seg"} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.a.Run("disconnect")
			s.a.Shell("echo precious >earlier")
			open, err := os.Create(s.a.Path("open"))
			cfstest.Check(t, err)
			victims, _ := filepath.Glob(filepath.Join(s.a.Cache, pattern))
			cfstest.Check(t, os.RemoveAll(victims[0]))

			errSync := open.Sync()
			_, errWrite := open.WriteString("more")
			if errClose := open.Close(); errSync == nil || errWrite == nil || errClose == nil {
				t.Errorf("fsync gave %v, write %v and close %v", errSync, errWrite, errClose)
			}
			s.a.Shell("! mkdir d && ! touch new")
			s.wantWords(s.a.Run("status"), "CACHE LOST", "NOT SAFE", s.a.Path("earlier"))
			s.wantFailure(s.a, []string{"doctor"}, "deleted", "earlier")
			s.a.Run("checkpointml", "-o", s.a.Home+"/saved.tar")
			s.wantOutput(s.a, "tar -xOf ~/saved.tar earlier", "precious")
			_, err = s.a.Cfs("unmount", s.a.Dir)
			s.wantWords(cfstest.Failure(t, err).Stderr, "deleted", "earlier")
		})
	}
}

func TestWorkInADeletedSegmentIsNamedUntilItIsDismissed(t *testing.T) {
	s := newSite(t)
	s.a.Flags = []string{"--cache-size", "16M"}
	s.a.Restart()
	s.a.Run("disconnect")
	s.a.Shell("for f in first last; do head -c 900k /dev/urandom >$f; done")
	s.server.Stop()
	s.a.Stop()
	segments, _ := filepath.Glob(filepath.Join(s.a.Cache, "log/*.seg"))
	cfstest.Check(t, os.Remove(slices.Max(segments)))
	s.server.Start()
	s.a.Start()
	s.a.Restart()
	s.wantWords(s.a.Run("status"), "CACHE LOST", s.a.Path("last"))
	s.wantFailure(s.a, []string{"sync"}, "last", "lost")
	s.wantFailure(s.a, []string{"check", "--repair"}, "last")
	s.a.Restart()
	s.settle()
	s.wantOutput(s.b, "wc -c *", "921600 first")
	if status := s.a.Run("status"); strings.Contains(status, "LOST") {
		t.Error(status)
	}
}

func TestMountHidesFilesOnlyIfAsked(t *testing.T) {
	s := newSite(t)
	s.a.Stop()
	s.a.Shell("echo saved while unmounted >draft")
	_, err := s.a.Cfs("mount", s.a.Target, s.a.Dir, "--key", s.a.Key)
	s.wantWords(cfstest.Failure(t, err).Stderr, "draft", "--nonempty")
	s.a.Flags = []string{"--nonempty"}
	s.a.Start()
	s.wantOutput(s.a, "ls", "")
}
