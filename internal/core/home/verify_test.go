package home

import (
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

// withPast makes a file that has been rewritten and had its folder renamed, one that is deleted, and a snapshot.
func withPast(t *testing.T) (v *Volume, first, second content.Ref) {
	v = open(t, faultdisk.New(1), "v")
	first, second = content.ChunkRef([]byte("first")), content.ChunkRef([]byte("second"))
	must(t, v.Wants.Mend(first, []byte("first")))
	must(t, v.Wants.Mend(second, []byte("second")))
	dir, file, gone := create("old", content.Ref{}), create("f", first), create("gone", first)
	dir.New.Kind, file.To.Dir = volume.Dir, dir.Node
	for _, op := range []*volume.Op{
		dir, file, gone,
		{ID: origin.Next(), Kind: volume.OpRemove, Node: gone.Node, From: gone.To, Base: volume.Version{Writer: gone.ID, Content: first}},
		{ID: origin.Next(), Kind: volume.OpUpdate, Node: file.Node, Set: volume.SetMode, New: volume.Values{Attrs: volume.Attrs{Mode: 0o600}}},
		{ID: origin.Next(), Kind: volume.OpUpdate, Node: file.Node, To: file.To, Base: volume.Version{Writer: file.ID, Content: first}, Set: volume.SetContent, New: volume.Values{Content: second}},
		{ID: origin.Next(), Kind: volume.OpRename, Node: dir.Node, From: dir.To, To: volume.Link{Dir: volume.Root, Name: "new"}},
	} {
		_, err := v.Commit([]*volume.Op{op})
		must(t, err)
	}
	must(t, v.Schedules.Run(hourly, noon))
	return v, first, second
}

func TestVersionsAreNamedByThePathsThatReadThem(t *testing.T) {
	v, first, second := withPast(t)
	var got []Use
	must(t, v.EachUse(t.Context(), func(content.Ref) (bool, error) { return true, nil }, func(use Use) error {
		got = append(got, use)
		return nil
	}))
	want := []Use{
		{Content: second, Path: "new/f"},
		{Content: first, Path: "old/f", Version: 5},
		{Content: first, Path: "gone", Version: 3},
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestVerifyNoticesAnyRecordThatIsLostOrSpoiled(t *testing.T) {
	v, _, _ := withPast(t)
	flaws := func() (problems []string) {
		must(t, v.Verify(t.Context(), func(path, problem string) { problems = append(problems, path+": "+problem) }))
		return problems
	}
	if found := flaws(); len(found) > 0 {
		t.Fatalf("in a sound volume: %q", found)
	}
	write := func(c kv.Change) { must(t, v.store.Write(&kv.Batch{Changes: []kv.Change{c}})) }
	for _, table := range []byte{tableNodes, tableNames, tableLog} {
		var stem []byte
		must(t, kv.Each(t.Context(), v.store, v.key(table), func(key, value []byte) error {
			// Nothing else tells of a name that a file no longer has, or of the first entry, which opening reads.
			matters := table == tableNodes || table == tableNames && !slices.Equal(stem, key[:len(key)-versionSize]) || table == tableLog && !slices.Equal(key, v.logKey(0))
			stem = key[:len(key)-versionSize]
			if write(kv.Change{Action: kv.Delete, Key: key}); matters && len(flaws()) == 0 {
				t.Errorf("the loss of %q went unnoticed", key)
			}
			if write(kv.Change{Action: kv.Put, Key: key, Value: []byte{0xff, 1}}); len(flaws()) == 0 {
				t.Errorf("nonsense at %q went unnoticed", key)
			}
			write(kv.Change{Action: kv.Put, Key: key, Value: value})
			return nil
		}))
	}
}
