package blockstream

import (
	"bytes"
	"errors"
	"io"
	"reflect"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

func stream(effort Effort, parcels ...Parcel) []byte {
	var out bytes.Buffer
	w := NewWriter(&out, effort)
	for _, p := range parcels {
		_ = w.Put(p)
	}
	_ = w.Close()
	return out.Bytes()
}

func readAll(data []byte, compressed bool) (parcels []Parcel, err error) {
	r, err := NewReader(bytes.NewReader(data), compressed)
	for err == nil && len(parcels) < 100 {
		var p Parcel
		if p, err = r.Next(); err == nil {
			parcels = append(parcels, p)
		}
	}
	return parcels, err
}

var sample = []Parcel{{Whole, bytes.Repeat([]byte("text"), 1000)}, {Absent, []byte{}}, {Delta, []byte{1, 2}}}

func TestStreamsArriveWholeOrFail(t *testing.T) {
	for effort := Plain; effort <= Best; effort++ {
		data := stream(effort, sample...)
		if got, err := readAll(data, effort != Plain); !errors.Is(err, io.EOF) || !reflect.DeepEqual(got, sample) {
			t.Errorf("effort %d: got %d parcels and %v", effort, len(got), err)
		}
		if _, err := readAll(data[:len(data)-1], effort != Plain); errors.Is(err, io.EOF) {
			t.Errorf("effort %d: a stream cut short looked complete", effort)
		}
	}
}

func TestWrongBytesAreNotOpened(t *testing.T) {
	ref := content.ChunkRef([]byte("right"))
	for _, p := range []Parcel{{Whole, []byte("wrong")}, {Delta, []byte{0, 5, 0}}, {Absent, []byte("right")}} {
		if block, err := p.Open(ref, []byte("stale")); err == nil {
			t.Errorf("%v gave %q", p, block)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add(stream(Plain, sample...), false)
	f.Add(stream(Better, sample...), true)
	f.Fuzz(func(t *testing.T, data []byte, compressed bool) {
		parcels, _ := readAll(data, compressed)
		for _, p := range parcels {
			if len(p.Data) > content.ChunkSize {
				t.Fatalf("a parcel of %d bytes", len(p.Data))
			}
		}
	})
}

func FuzzDecodeWants(f *testing.F) {
	ref := content.ChunkRef([]byte("a"))
	f.Add(EncodeWants(Want{ref, []content.Ref{ref, {Size: 3}}, []byte("sums"), true}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if wants, err := DecodeWants(data); err == nil {
			if again, _ := DecodeWants(EncodeWants(wants...)); !reflect.DeepEqual(again, wants) {
				t.Fatal("the wants changed")
			}
		}
	})
}
