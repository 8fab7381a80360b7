package imports

import (
	"encoding/json"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

// A site is a server and a mount of its volume main. Folders are named from the server's home.
type site struct {
	*cfstest.Cluster
	t      *testing.T
	server *cfstest.Server
	mount  *cfstest.Mount
}

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{Cluster: cfstest.New(t), t: t}
	s.server = s.Serve()
	s.mount = s.Mount(s.server, rig.MountOptions{})
	return s
}

// An importer imports a folder into the top of main, and returns what it printed.
type importer func(s *site, folder string) string

func byCommand(s *site, folder string) string {
	s.t.Helper()
	return s.server.Run("volume", "import", "main", folder)
}

func byServer(s *site, folder string) string {
	s.t.Helper()
	// A mount that lost its server would wait a while before it tried again.
	s.mount.Stop()
	s.server.Restart("--import", folder)
	s.mount.Start()
	return s.server.Log()
}

// eachWay runs a test with each of the two commands.
func eachWay(t *testing.T, test func(*site, importer)) {
	t.Parallel()
	for name, way := range map[string]importer{"command": byCommand, "server": byServer} {
		t.Run(name, func(t *testing.T) { test(newSite(t), way) })
	}
}

func (s *site) path(name string) string { return filepath.Join(s.server.Home, name) }

// shell runs a script in the server's home.
func (s *site) shell(script string) {
	s.t.Helper()
	_, err := s.server.Output(s.server.Command("sh", "-ec", script))
	cfstest.Check(s.t, err)
}

// work runs a script in the mount, on the latest state, and delivers its changes.
func (s *site) work(script string) {
	s.t.Helper()
	s.mount.Sync()
	s.mount.Shell(script)
	s.mount.Sync()
}

// about completes a command's arguments, for a host other than the server's.
func (s *site) about(args ...string) []string {
	return append(args, "--server", s.server.Addr, "--key", s.server.Key)
}

// backUp returns a function that puts the server back to now, with a new mount that has no work to offer again.
func (s *site) backUp() (restore func()) {
	backups := s.NewDir("backups")
	s.server.Run("backup", backups)
	return func() {
		s.mount.Stop()
		s.server.Stop()
		s.server.Data = filepath.Join(s.NewDir("restored"), "data")
		_, err := s.server.Cfs("restore", backups, "--data", s.server.Data)
		cfstest.Check(s.t, err)
		s.server.Start()
		s.mount = s.Mount(s.server, rig.MountOptions{})
	}
}

// plugIn mounts an empty disk on a folder, and returns how to unmount it.
func (s *site) plugIn(folder string) (unplug func()) {
	s.t.Helper()
	need.Root(s.t)
	cfstest.Check(s.t, os.MkdirAll(s.path(folder), 0o755))
	if err := syscall.Mount("disk", s.path(folder), "tmpfs", 0, "size=1m"); err != nil {
		need.Lacking(s.t, "cannot mount a tmpfs: %v", err)
	}
	return func() { cfstest.Check(s.t, syscall.Unmount(s.path(folder), syscall.MNT_DETACH)) }
}

// files has the text of each file, without its line end. The names of conflict copies end in ".conflict".
type files map[string]string

var conflictTail = regexp.MustCompile(`\.conflict-import-\w+`)

func (s *site) wantFiles(want files, conflicts int) {
	s.t.Helper()
	s.mount.Sync()
	got, tree := files{}, os.DirFS(s.mount.Dir)
	cfstest.Check(s.t, fs.WalkDir(tree, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		text, err := fs.ReadFile(tree, path)
		got[conflictTail.ReplaceAllString(path, ".conflict")] = strings.TrimSpace(string(text))
		return err
	}))
	if !maps.Equal(got, want) {
		s.t.Fatalf("the volume has %q, want %q", got, want)
	}
	if listed := s.mount.Status().Conflicts; listed != conflicts {
		s.t.Fatalf("%d conflicts are listed, want %d", listed, conflicts)
	}
}

func (s *site) wantOutput(script, want string) {
	s.t.Helper()
	s.mount.Sync()
	if got := strings.TrimSpace(s.mount.Shell(script)); got != want {
		s.t.Errorf("%s: got %q, want %q", script, got, want)
	}
}

// wantNoEntry checks that do adds nothing to the volume's log.
func (s *site) wantNoEntry(do func()) {
	s.t.Helper()
	s.mount.Sync()
	before := s.mount.Status().Sequence
	do()
	s.mount.Sync()
	if after := s.mount.Status().Sequence; after != before {
		s.t.Fatalf("the log went from entry %d to %d", before, after)
	}
}

func (s *site) wantText(text string, parts ...string) {
	s.t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			s.t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// wantFailure runs a command that must exit with status and say the words in one line. It returns the output.
func (s *site) wantFailure(status int, words string, args ...string) string {
	s.t.Helper()
	out, err := s.server.Server.Run(args...)
	failure := cfstest.Failure(s.t, err)
	oneLine := strings.Count(failure.Stderr, "\n") == 1
	if failure.Status != status || !oneLine || !strings.Contains(failure.Stderr, words) {
		s.t.Errorf("want exit status %d and one line with %q, got %v", status, words, failure)
	}
	return out
}

type report struct {
	Bytes, Deleted, Skipped int
	DeletedPaths            []string `json:"deleted_paths"`
	SkippedReasons          []string `json:"skipped_reasons"`
}

func (s *site) parse(output string) (r report) {
	s.t.Helper()
	cfstest.Check(s.t, json.Unmarshal([]byte(output), &r))
	return r
}
