package index

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

var sampleRecords = []*record.Record{
	{Kind: record.Blob, Key: []byte("blob"), Segment: 1, Seq: 1, Offset: 24, Length: 9, Sum: 77},
	{Kind: record.Put, Key: []byte("small"), Segment: 1, Seq: 2, Value: []byte("value")},
}

func FuzzBlock(f *testing.F) {
	f.Add((&block{entries: appendEntry(appendEntry(nil, sampleRecords[0]), sampleRecords[1])}).encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := parseBlock(data, []uint32{blockSum(data) ^ 1}); err == nil {
			t.Error("a block with the wrong sum was accepted")
		}
		b, _ := parseBlock(data, []uint32{blockSum(data)})
		for len(b.entries) > 0 {
			key, body, rest := nextEntry(b.entries)
			if rec, err := parseEntry(key, body); err == nil && !rec.HasValue() {
				t.Errorf("%+v is impossible", rec)
			}
			b.entries = rest
		}
	})
}

// FuzzPages writes over part of a sound file. A reader must then see either the
// truth or ErrDamaged.
func FuzzPages(f *testing.F) {
	path := filepath.Join(f.TempDir(), "index")
	stored, err := createFile(path, 7)
	if err != nil {
		f.Fatal(err)
	}
	err = stored.write(sampleRecords, Stamp{Token: 1})
	stored.close()
	sound, readErr := os.ReadFile(path)
	if err := errors.Join(err, readErr); err != nil {
		f.Fatal(err)
	}
	txid := stored.current.txid
	for id := range stored.current.tree.limit {
		f.Add(uint16(id*pageSize+8), []byte{branchFlag})
	}
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		data := bytes.Clone(sound)
		copy(data[int(at)%len(data):], patch)
		pages, err := openTree(bytes.NewReader(data), int64(len(data)), txid)
		if err != nil {
			return
		}
		v, err := readVersion(path, pages, txid)
		if err != nil || v.stamp.Token != 1 {
			return
		}
		v.readers.Add(1)
		c := newCursor(v)
		defer c.close()
		if rec, _, err := c.find([]byte("small")); !errors.Is(err, ErrDamaged) && string(rec.Value) != "value" {
			t.Errorf("found %+v, %v", rec, err)
		}
	})
}
