package record

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

func sample() *Record {
	r := &Record{Header{[16]byte{1}, "server/main", "work", 4<<30 - 1}, map[string]Entry{}}
	carried := Version{true, content.ChunkRef([]byte("x")), Stamp{1, -2, 3, 4}}
	r.Apply(Entry{Kind: Folder, Path: "a_b", Origin: "a:b"})
	r.Apply(Entry{Kind: File, Path: "photo", Origin: "photo", Foreign: true, Base: carried})
	r.Apply(Entry{Kind: Part, Path: "disk.part00002", Origin: "disk", Offset: 1 << 30, Next: carried})
	return r
}

func TestEveryCutIsRefusedOrLosesOnlyTheLastChange(t *testing.T) {
	snapshot := sample().Encode()
	whole := Entry{Kind: Gone, Path: "photo"}.Append(bytes.Clone(snapshot))
	for size := range len(whole) + 1 {
		got, extent, err := Read(bytes.NewReader(whole[:size]))
		want, wantExtent := sample(), Extent{Torn: size > len(snapshot)}
		if size == len(whole) {
			delete(want.Entries, "photo")
			wantExtent = Extent{Changes: 1}
		}
		if size < len(snapshot) {
			if !errors.Is(err, ErrDamaged) {
				t.Errorf("%d bytes: %v", size, err)
			}
		} else if err != nil || extent != wantExtent || !reflect.DeepEqual(got, want) {
			t.Errorf("%d bytes: %+v, %+v, %v", size, got, extent, err)
		}
	}
}

func TestEveryFlippedBitIsRefused(t *testing.T) {
	data := sample().Encode()
	for bit := range 8 * len(data) {
		data[bit/8] ^= 1 << (bit % 8)
		if _, _, err := Read(bytes.NewReader(data)); err == nil {
			t.Errorf("bit %d went unnoticed", bit)
		}
		data[bit/8] ^= 1 << (bit % 8)
	}
	data[len(magic)] = version + 1
	if _, _, err := Read(bytes.NewReader(data)); !errors.Is(err, ErrNewer) {
		t.Errorf("a newer version gave %v", err)
	}
}

func TestPathsThatLeaveTheTreeAreRefused(t *testing.T) {
	for _, at := range []string{"../x", "/x", "a/../b", ".", "a\x00"} {
		for _, e := range []Entry{{Kind: File, Path: at, Origin: "x"}, {Kind: File, Path: "x", Origin: at}} {
			r := sample()
			r.Apply(e)
			if _, _, err := Read(bytes.NewReader(r.Encode())); !errors.Is(err, ErrDamaged) {
				t.Errorf("%+v gave %v", e, err)
			}
		}
	}
}

func FuzzRead(f *testing.F) {
	start := []byte(magic + "\x01\x00")
	f.Add(sample().Encode())
	for _, e := range sample().Entries {
		frame := e.Append(nil)
		f.Add(frame[2 : len(frame)-4])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		// Framed, the input gets past the checksum as a header and as an entry.
		for _, input := range [][]byte{data, appendFrame(bytes.Clone(start), data), appendFrame(sample().Encode(), data)} {
			r, _, err := Read(bytes.NewReader(input))
			if err != nil {
				continue
			}
			if again, _, err := Read(bytes.NewReader(r.Encode())); err != nil || !reflect.DeepEqual(again, r) {
				t.Fatalf("%+v was read back as %+v, %v", r, again, err)
			}
		}
	})
}
