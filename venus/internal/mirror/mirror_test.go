package mirror_test

import (
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
)

var must = hosttest.Must

func file(id uint64, name string) *volume.Node {
	n := &volume.Node{ID: volume.ID{Origin: 7, Counter: id}, Kind: volume.File, Links: []volume.Link{{Dir: volume.Root, Name: name}}}
	n.Content = content.ChunkRef([]byte{byte(id)})
	return n
}

func deleted(n *volume.Node) *volume.Node {
	n.Deleted = true
	return n
}

// written returns a mirror that has had some updates, and has been opened again since.
func written(t *testing.T, updates ...mirror.Update) *mirror.Mirror {
	store := hosttest.NewStore(t)
	m, err := mirror.Open(store)
	must(t, err)
	for _, u := range updates {
		must(t, m.Write(u, new(kv.Batch)))
	}
	m, err = mirror.Open(store)
	must(t, err)
	return m
}

func wantNames(t *testing.T, m *mirror.Mirror, nodes ...*volume.Node) {
	t.Helper()
	var want []mirror.Name
	for _, n := range nodes {
		want = append(want, mirror.Name{Name: n.Links[0].Name, ID: n.ID})
	}
	got, err := m.Names(volume.Root, "", 10)
	if err != nil || !slices.Equal(got, want) {
		t.Fatalf("the names are %v, %v, not %v", got, err, want)
	}
}

func TestNamesFollowRecordsThatSwapThemOrGo(t *testing.T) {
	m := written(t,
		mirror.Update{Nodes: []*volume.Node{file(1, "a"), file(2, "b"), file(3, "c")}, Position: volume.Position{Seq: 1}},
		mirror.Update{Nodes: []*volume.Node{file(1, "b"), file(2, "a"), deleted(file(3, "c"))}},
	)
	wantNames(t, m, file(2, "a"), file(1, "b"))
	tombstone, _ := m.Node(file(3, "c").ID)
	must(t, m.Sweep())
	swept, _ := m.Node(file(3, "c").ID)
	if tombstone == nil || swept != nil || m.Position().Seq != 1 {
		t.Errorf("at %v, the deleted file was %v, and after a sweep is %v", m.Position(), tombstone, swept)
	}
}

func TestFileThatTakesAnothersNameRemembersItsContentIfThatIsCached(t *testing.T) {
	old, saved := file(1, "notes"), file(2, "notes")
	for cached, want := range map[bool]content.Ref{true: old.Content, false: {}} {
		m := written(t, mirror.Update{Nodes: []*volume.Node{old}}, mirror.Update{
			Nodes: []*volume.Node{deleted(old.Clone()), saved}, Cached: func(content.Ref) bool { return cached },
		})
		if got := m.Older(saved.ID); got != want {
			t.Errorf("with cached %v, the older content is %v", cached, got)
		}
	}
}

func TestDistrustedMirrorKeepsItsNamesButCallsNoFolderListed(t *testing.T) {
	m := written(t, mirror.Update{Nodes: []*volume.Node{file(1, "a")}, Listed: []volume.ID{volume.Root}})
	before, _ := m.Listed(volume.Root)
	must(t, m.Distrust())
	if after, _ := m.Listed(volume.Root); !before || after || !m.Suspect() {
		t.Errorf("listed was %v and is %v, and suspect is %v", before, after, m.Suspect())
	}
	wantNames(t, m, file(1, "a"))
	must(t, m.Write(mirror.Update{Revalidated: true}, new(kv.Batch)))
	if m.Suspect() {
		t.Error("a revalidation has left it suspect")
	}
}
