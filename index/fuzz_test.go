package index

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"path"
	"reflect"
	"runtime/metrics"
	"slices"
	"testing"
)

// readBounded reads data, and fails if that takes memory out of proportion to it.
func readBounded(t *testing.T, data []byte) []Entry {
	allocated := func() uint64 {
		sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	before := allocated()
	x, err := Read(bytes.NewReader(data))
	if used := allocated() - before; used > 8<<20+100*uint64(len(data)) {
		t.Fatalf("allocated %d bytes for %d of input", used, len(data))
	}
	if err != nil {
		return nil
	}
	entries := make([]Entry, x.Len())
	for i := range entries {
		entries[i] = x.Entry(i)
		if p := entries[i].Path; p != path.Clean(p) || x.Format == Native && !staysInside(p) {
			t.Fatalf("accepted the path %q", p)
		}
	}
	return entries
}

func FuzzNative(f *testing.F) {
	sample := sampleBytes(f, Native)
	f.Add(sample[len(nativeMagic) : len(sample)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		// With a right checksum, mutations reach the checks behind it.
		data := slices.Concat([]byte(nativeMagic), body)
		entries := readBounded(t, binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli)))
		var again bytes.Buffer
		check(t, writeNative(&again, Header{}, entries))
		if got := readBounded(t, again.Bytes()); len(entries) > 0 && !reflect.DeepEqual(got, entries) {
			t.Fatalf("%v came back as %v", entries, got)
		}
	})
}

func FuzzCoda(f *testing.F) {
	f.Add(sampleBytes(f, Coda))
	f.Fuzz(func(t *testing.T, data []byte) { readBounded(t, data) })
}

func FuzzList(f *testing.F) {
	for _, text := range savedLists(f) {
		if len(text) < 1<<10 {
			f.Add([]byte(text))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) { readBounded(t, data) })
}
