package remote_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/folder/exporter"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
	"github.com/caravanfs/caravanfs/internal/net/remote"
)

// A trip takes some files into a volume and out again.
type trip struct {
	*cutLink
	t             *testing.T
	source, notes string
	files         map[string][]byte
}

func newTrip(t *testing.T) *trip {
	return &trip{newLink(t), t, t.TempDir(), t.TempDir(), map[string][]byte{}}
}

func (tr *trip) write(name string, data []byte) {
	path := filepath.Join(tr.source, name)
	must(tr.t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(tr.t, os.WriteFile(path, data, 0o644))
	tr.files[name] = data
}

func (tr *trip) imports() importer.Result {
	client := tr.Connect(remote.Patience)
	defer client.Close()
	return tr.importsWith(client)
}

func (tr *trip) importsWith(client *remote.Client) importer.Result {
	result, err := importer.Remote(tr.t.Context(), client, tr.source, importer.Options{NotesDir: tr.notes})
	must(tr.t, err)
	return result
}

// exports fails unless the volume has the files, and nothing else.
func (tr *trip) exports() {
	client, to := tr.Connect(remote.Patience), tr.t.TempDir()
	defer client.Close()
	job := exporter.Job{NotesDir: tr.t.TempDir(), Progress: func(exporter.Stats) {}}
	stats, err := job.FromServer(tr.t.Context(), client, "", to)
	must(tr.t, err)
	found := map[string][]byte{}
	must(tr.t, fs.WalkDir(os.DirFS(to), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			found[name], err = os.ReadFile(filepath.Join(to, name))
		}
		return err
	}))
	if !maps.EqualFunc(found, tr.files, bytes.Equal) || len(stats.Missing) > 0 {
		tr.t.Fatalf("the export has %q, and misses %v", slices.Sorted(maps.Keys(found)), stats.Missing)
	}
}

func TestImportAndExportOutlastCuts(t *testing.T) {
	tr := newTrip(t)
	tr.write("large", noise(0, 3<<20))
	for i := range 40 {
		tr.write(fmt.Sprintf("d%d/f%d", i%4, i), noise(byte(1+i), 1000*i))
	}
	tr.CutEvery(1 << 20)
	tr.imports()
	during := tr.Cuts()
	tr.exports()
	if during < 3 || tr.Cuts()-during < 3 {
		t.Errorf("the import was cut %d times, and the export %d", during, tr.Cuts()-during)
	}
}

// The cuts fall on every request and answer in turn, such as the one that says that notes are stored.
func TestImportThatIsCutAnywhereDoesEverythingOnce(t *testing.T) {
	tr := newTrip(t)
	tr.write("first", nil)
	tr.imports()
	for after, cuts := int64(1), -1; tr.Cuts() > cuts; after += 60 {
		tr.write(fmt.Sprint("f", after), []byte(fmt.Sprint(after)))
		client := tr.Connect(remote.Patience)
		cuts = tr.Cuts()
		tr.CutAfter(after)
		// One change is the file, and one its folder's time.
		if changes := tr.importsWith(client).Changes; changes != 2 {
			t.Fatalf("cut after %d bytes, it made %d changes", after, changes)
		}
		client.Close()
	}
	tr.CutAfter(1 << 40)
	tr.exports()
}

func TestEditedFileIsImportedAsDeltas(t *testing.T) {
	tr := newTrip(t)
	old := noise(0, 1<<20)
	tr.write("f", old)
	tr.imports()
	// Over a LAN, deltas would not pay.
	tr.Delay.Store(int64(5 * time.Millisecond))
	tr.write("f", slices.Concat(old[:1000], []byte("moves all that follows"), old[1000:]))
	before := tr.Carried()
	tr.imports()
	if carried := tr.Carried() - before; carried > 100_000 {
		t.Errorf("the edit took %d bytes", carried)
	}
	tr.exports()
}
