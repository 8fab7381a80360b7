package notes

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

var (
	sampleNote = &Note{
		Node: volume.ID{Origin: 1, Counter: 2}, Kind: volume.File, Mode: 0o4755, UID: 3, GID: 4,
		Mtime: volume.Time{Sec: -5, Nsec: 6}, Content: content.ChunkRef([]byte("text")), Target: "target", Rdev: 7,
		Xattrs: []Xattr{{"user.a", [16]byte{8}}}, Stamp: Stamp{9, 10, 11}, Shared: true, Exported: true,
	}
	sampleEntries = []Entry{
		{Top, &Note{MountPoint: true, LeftOut: true}},
		{volume.Link{Dir: volume.Root, Name: "caf\xe9"}, sampleNote},
		{Link: volume.Link{Dir: volume.Root, Name: "forgotten"}},
	}
	sampleSource = Source{
		ID: SourceID{1}, Edition: 2, Position: volume.Position{Seq: 3, Chain: [16]byte{4}},
		Folder: Folder{Machine{5}, "/home/ana", 6, 7}, Destination: "photos/2020", Replaced: "/old", Served: true,
	}
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEveryFieldSurvivesPacking(t *testing.T) {
	entries, err := DecodeEntries(EncodeEntries(sampleEntries))
	if err != nil || !reflect.DeepEqual(entries, sampleEntries) {
		t.Errorf("got %+v and %v", entries, err)
	}
	source, err := DecodeSource(sampleSource.Encode())
	if err != nil || source != sampleSource {
		t.Errorf("got %+v and %v", source, err)
	}
}

func TestNameThatLeadsOutOfItsFolderIsRefused(t *testing.T) {
	for _, name := range []string{"", "..", "a/b"} {
		packed := EncodeEntries([]Entry{{volume.Link{Name: name}, sampleNote}})
		if _, err := DecodeEntries(packed); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%q: got %v", name, err)
		}
	}
}

func TestNewerFormatIsRefusedByName(t *testing.T) {
	newer := strings.Replace(string(sampleSource.Encode()), "import notes 2", "import notes 3", 1)
	if _, err := DecodeSource([]byte(newer)); !errors.Is(err, ErrNewer) || !strings.Contains(err.Error(), "notes 3") {
		t.Errorf("got %v", err)
	}
}

func FuzzEntries(f *testing.F) {
	f.Add(EncodeEntries(sampleEntries))
	f.Fuzz(func(t *testing.T, data []byte) {
		entries, err := DecodeEntries(data)
		if err != nil {
			return
		}
		again, err := DecodeEntries(EncodeEntries(entries))
		if err != nil || !reflect.DeepEqual(again, entries) {
			t.Errorf("%+v became %+v: %v", entries, again, err)
		}
	})
}

func FuzzSource(f *testing.F) {
	f.Add(sampleSource.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		source, err := DecodeSource(data)
		if err != nil {
			return
		}
		again, err := DecodeSource(source.Encode())
		if err != nil || again != source {
			t.Errorf("%+v became %+v: %v", source, again, err)
		}
	})
}

// Whatever is read in format 1 gets copied, so the present format must be able to hold it.
func FuzzFormat1(f *testing.F) {
	var w wire.Writer
	w.Uint(1)
	w.Int(2)
	w.Bool(true)
	w.Bytes(volume.EncodeNodes(&volume.Node{ID: volume.ID{Origin: 3}, Kind: volume.Symlink, Target: "target"}))
	f.Add(w.Buf)
	f.Fuzz(func(t *testing.T, data []byte) {
		note, err := decodeFormat1(data)
		if err != nil {
			return
		}
		again, err := decodeNote(note.encode())
		if err != nil || !reflect.DeepEqual(again, note) {
			t.Errorf("%+v became %+v: %v", note, again, err)
		}
	})
}
