package carry

import (
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/sys/media"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

type files = map[string]string

// A trip is a real mount whose folder "work" is carried by this process.
type trip struct {
	*testing.T
	Job
	cluster *cfstest.Cluster
	server  *cfstest.Server
	mount   *cfstest.Mount
	// work is the carried folder in the mount.
	work string
}

func newTrip(t *testing.T, tree files) *trip {
	t.Parallel()
	c := cfstest.New(t)
	tr := &trip{T: t, cluster: c}
	source := c.NewDir("source")
	tr.write(source+"/work", tree)
	// Times long past spare the wait for a time that an edit could keep.
	tr.shiftTimes(source, -1000*time.Hour)
	tr.server = c.Serve("--import", source)
	tr.Job = Job{Folder: "work", Device: c.NewDir("device"), Memory: media.Memory(c.NewDir("memory"))}
	tr.use(c.Mount(tr.server, rig.MountOptions{}))
	return tr
}

func (tr *trip) use(m *cfstest.Mount) {
	c, _, err := client.Find(m.Dir)
	tr.check(err)
	tr.mount, tr.Mount, tr.work = m, c, m.Path("work")
}

func (tr *trip) check(err error) { tr.Helper(); cfstest.Check(tr, err) }

func (tr *trip) write(folder string, tree files) {
	tr.Helper()
	for name, data := range tree {
		path := filepath.Join(folder, name)
		tr.check(os.MkdirAll(filepath.Dir(path), 0o755))
		tr.check(os.WriteFile(path, []byte(data), 0o644))
	}
}

// visit calls each for the regular files under folder, except carry's record and index.
func (tr *trip) visit(folder string, each func(name, path string)) {
	tr.Helper()
	tr.check(filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Name() == workFolder:
			return fs.SkipDir
		case entry.Type().IsRegular() && entry.Name() != index.DefaultName:
			each(path[len(folder)+1:], path)
		}
		return nil
	}))
}

func (tr *trip) read(folder string) files {
	tr.Helper()
	tree := files{}
	tr.visit(folder, func(name, path string) {
		data, err := os.ReadFile(path)
		tr.check(err)
		tree[name] = string(data)
	})
	return tree
}

func (tr *trip) stat(path string) fs.FileInfo {
	tr.Helper()
	info, err := os.Stat(path)
	tr.check(err)
	return info
}

func (tr *trip) shiftTimes(folder string, by time.Duration) {
	tr.visit(folder, func(_, path string) {
		tr.check(os.Chtimes(path, time.Time{}, tr.stat(path).ModTime().Add(by)))
	})
}

// editUnseen changes a file on the device and keeps its time.
func (tr *trip) editUnseen(name, data string) {
	path := filepath.Join(tr.Device, name)
	was := tr.stat(path)
	tr.write(tr.Device, files{name: data})
	tr.check(os.Chtimes(path, time.Time{}, was.ModTime()))
}

// holds ends the test unless folder has exactly the files of want.
func (tr *trip) holds(folder string, want files) {
	tr.Helper()
	got := tr.read(folder)
	tr.equal("names in "+folder, slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	for name := range want {
		if got[name] != want[name] {
			tr.Fatalf("%s/%s holds %.40q, want %.40q", folder, name, got[name], want[name])
		}
	}
}

func (tr *trip) equal(what string, got, want any) {
	tr.Helper()
	if !reflect.DeepEqual(got, want) {
		tr.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func (tr *trip) mustFill() Report {
	tr.Helper()
	r, err := tr.Fill(tr.Context())
	tr.check(err)
	tr.equal("failures", r.Failed, []Failure{})
	return r
}

func (tr *trip) mustBack() BackReport {
	tr.Helper()
	r, err := tr.Back(tr.Context())
	tr.check(err)
	tr.equal("failures", r.Failed, []Failure{})
	return r
}

func (tr *trip) refuses(why string) {
	tr.Helper()
	if _, err := tr.Fill(tr.Context()); err == nil || !strings.Contains(err.Error(), why) {
		tr.Fatalf("got %v, want an error with %q", err, why)
	}
}

func (tr *trip) conflicts() []api.Conflict {
	tr.Helper()
	conflicts, err := control.Conflicts(tr.Context(), tr.Mount)
	tr.check(err)
	return conflicts
}

// indexed returns the device's index, which must be what reading every file gives.
func (tr *trip) indexed() map[string]index.Entry {
	tr.Helper()
	x, err := index.Load(filepath.Join(tr.Device, index.DefaultName))
	tr.check(err)
	truth, upToDate, err := index.Scan(tr.Context(), tr.Device, index.Options{Rehash: true})
	tr.check(err)
	tr.equal("the index is up to date", upToDate, true)
	entries := map[string]index.Entry{}
	for i, e := range truth {
		tr.equal("the index's entry", x.Entry(i), e)
		entries[e.Path] = e
	}
	return entries
}

// limitFiles makes the device one that has refused files over a size.
func (tr *trip) limitFiles(size int64) {
	v, err := tr.begin(tr.Context(), true)
	tr.check(err)
	defer v.end()
	v.journal.MaxFile = size
	tr.check(v.journal.rewrite())
}

func noise(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}
