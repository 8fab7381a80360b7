package record

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const testLog, testSegment = 7, 3

// sample returns a segment of one batch, and its records without their values.
func sample(t testing.TB) (data []byte, records []Record) {
	var changes kv.Batch
	changes.Put([]byte("small"), []byte("value"))
	changes.Delete([]byte("gone"))
	changes.PutBlob([]byte("blob"), bytes.Repeat([]byte{1}, 40))
	batch, err := Encode(changes.Changes)
	if err != nil {
		t.Fatal(err)
	}
	data = batch.Place(testLog, Position{Seq: 41, Segment: testSegment}, 5)
	for _, rec := range batch.Records {
		rec.Value = nil
		records = append(records, *rec)
	}
	return data, records
}

func readerOf(data []byte) *Reader {
	return NewReader(bytes.NewReader(data), int64(len(data)), testLog, testSegment)
}

func collect(into *[]Record) func(*Record) error {
	return func(rec *Record) error {
		*into = append(*into, *rec)
		return nil
	}
}

func TestScanMendsAnyOneBit(t *testing.T) {
	data, want := sample(t)
	for bit := range 8 * len(data) {
		damaged := bytes.Clone(data)
		damaged[bit/8] ^= 1 << (bit % 8)
		var got []Record
		if err := readerOf(damaged).Scan(0, int64(len(data)), collect(&got)); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("bit %d: %+v, %v", bit, got, err)
		}
	}
}

func TestRecordsCountOnlyWhereTheyWereWritten(t *testing.T) {
	data, _ := sample(t)
	size := int64(len(data))
	for name, r := range map[string]*Reader{
		"offset":  readerOf(append([]byte{0}, data...)),
		"segment": NewReader(bytes.NewReader(data), size, testLog, testSegment+1),
		"log":     NewReader(bytes.NewReader(data), size, testLog+1, testSegment),
	} {
		var got []Record
		if err := r.Scan(0, size, collect(&got)); err != nil || len(got) > 0 {
			t.Errorf("another %s: %+v, %v", name, got, err)
		}
	}
}

func TestSummaryListsValuesWithoutTheirHeads(t *testing.T) {
	data, records := sample(t)
	end := int64(len(data))
	summary, err := readerOf(data).Summarize(end)
	if err != nil {
		t.Fatal(err)
	}
	want := []Record{records[0], records[2]}
	want[0].Attempt, want[1].Attempt, want[1].Last = 0, 0, false
	var got []Record
	if err := readerOf(append(make([]byte, end), summary...)).List(end, collect(&got)); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("%+v, %v", got, err)
	}
}

func FuzzScan(f *testing.F) {
	data, _ := sample(f)
	f.Add(data)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = SegmentFormat.Parse("fuzzed", data)
		r, end := readerOf(data), int64(0)
		if err := r.Scan(0, int64(len(data)), func(rec *Record) error {
			if rec.Offset < end || r.Load(rec) == nil && rec.End() > int64(len(data)) {
				t.Errorf("%+v is out of place", rec)
			}
			end = rec.End()
			return nil
		}); err != nil {
			t.Error(err)
		}
	})
}

func FuzzSummary(f *testing.F) {
	data, _ := sample(f)
	summary, _ := readerOf(data).Summarize(int64(len(data)))
	f.Add(summary[HeadSize:])
	f.Fuzz(func(t *testing.T, list []byte) {
		_ = parseSummary(list, testSegment, func(rec *Record) error {
			if !rec.HasValue() || len(rec.Key) == 0 || len(rec.Key) > MaxKey || rec.Length > MaxValue {
				t.Errorf("%+v is impossible", rec)
			}
			_ = readerOf(data).Load(rec)
			return nil
		})
	})
}
