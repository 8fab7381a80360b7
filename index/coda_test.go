package index

import (
	"bytes"
	"crypto/sha1"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestCodaIndexIsWrittenByteForByteAsMklkaDoes(t *testing.T) {
	const sample = "../../shared/samples/coda-device/index.lka"
	want, err := os.ReadFile(sample)
	if err != nil {
		t.Skip("the Coda samples are not beside the checkout")
	}
	x, err := Load(sample)
	check(t, err)
	var entries []Entry
	for i := range x.Len() {
		entries = append(entries, x.Entry(i))
	}
	var got bytes.Buffer
	check(t, writeCoda(&got, Header{Tree: "."}, entries))
	if !bytes.Equal(got.Bytes(), want) {
		t.Error("the bytes differ")
	}
}

// lookUp searches through the hash tables, as Coda does and Read does not.
func lookUp(db, key []byte) (values []string) {
	word := func(at uint32) uint32 { return binary.LittleEndian.Uint32(db[at:]) }
	hash := uint32(5381)
	for _, b := range key {
		hash = (hash<<5 + hash) ^ uint32(b)
	}
	table, slots := word(hash&255*8), word(hash&255*8+4)
	for i := range slots {
		record := word(table + (hash>>8+i)%slots*8 + 4)
		if record == 0 {
			break
		}
		if keyEnd := record + 8 + word(record); bytes.Equal(db[record+8:keyEnd], key) {
			values = append(values, string(db[keyEnd:][:word(record+4)]))
		}
	}
	return values
}

func TestCodaCanLookUpEveryCopyOfEveryFile(t *testing.T) {
	const contents = 300
	files := map[string]string{}
	for i := range contents {
		files[fmt.Sprint("tree/a", i)], files[fmt.Sprint("tree/b", i)] = fmt.Sprint(i), fmt.Sprint(i)
	}
	device := newTree(t, files)
	report, x := build(t, filepath.Join(device, "tree"), Options{Format: Coda, Output: filepath.Join(device, "index.lka")})
	if x.Format != Coda || x.Len() != len(files) {
		t.Fatalf("read back %d entries as %s", x.Len(), x.Format)
	}
	db, err := os.ReadFile(report.Index)
	check(t, err)
	for i := range contents {
		sum := sha1.Sum(fmt.Append(nil, i))
		if got, want := fmt.Sprint(lookUp(db, sum[:])), fmt.Sprintf("[tree/a%d\x00 tree/b%d\x00]", i, i); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
}

func TestBadCodaIndexIsRefused(t *testing.T) {
	good := sampleBytes(t, Coda)
	patched := func(at int, with string) []byte {
		data := bytes.Clone(good)
		copy(data[at:], with)
		return data
	}
	tests := map[string]struct {
		data []byte
		want error
	}{
		"cut in the records": {good[:codaSniffSize+20], ErrDamaged},
		"cut in the tables":  {good[:len(good)-1], ErrDamaged},
		"a bad header":       {patched(16, "\xff"), ErrDamaged},
		"a 4 GiB record":     {patched(codaBannerOffset-4, "\xff\xff\xff\xff"), ErrDamaged},
		"version 2":          {patched(codaSniffSize, "2"), ErrNewer},
	}
	for name, test := range tests {
		if _, err := Read(bytes.NewReader(test.data)); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
