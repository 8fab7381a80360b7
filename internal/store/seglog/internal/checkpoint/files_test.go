package checkpoint

import (
	"reflect"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/segment"
)

// grow adds a sealed segment with one live record.
func grow(t *Table) {
	id := t.Position.Segment
	t.Advance(record.Position{Seq: 10 * id, Segment: id + 1},
		[]segment.Info{{ID: id, First: 10*id - 9, End: 1000, Size: 1100, Sealed: true}})
	t.SetLive(&record.Record{Segment: id, Seq: 10 * id}, true)
}

func TestSavesAreSmallAndFilesStayBounded(t *testing.T) {
	d, table := faultdisk.New(1), NewTable()
	files := &Files{disk: d, Log: 7}
	for range 300 {
		grow(table)
	}
	var largest int64
	rewrites := 0
	for range 400 {
		grow(table)
		before := d.Used()
		if err := files.Save(table, 5); err != nil {
			t.Fatal(err)
		}
		if grown := d.Used() - before; grown < 0 || grown > 100 {
			rewrites++
		}
		largest = max(largest, d.Used())
	}
	if rewrites < 3 || rewrites > 8 || largest > 40<<10 {
		t.Errorf("%d rewrites, and up to %d bytes", rewrites, largest)
	}
	_, loaded, err := Load(d.Reboot())
	if err != nil || loaded.Token != table.Token || loaded.Base != 5 || !reflect.DeepEqual(loaded.Segments(), table.Segments()) {
		t.Fatalf("the loaded table differs: %v", err)
	}
}

func FuzzParse(f *testing.F) {
	table := NewTable()
	grow(table)
	table.saves = 1
	file, _ := appendFrame(format.Preamble(7), table, 0, 7)
	f.Add(file)
	f.Add(file[record.PreambleSize+frameHead:])
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _, _ = parse("fuzzed", data)
		// A fuzzer seldom gets past a checksum, so try the data as a frame's body too.
		if table := NewTable(); table.applyFrame(data) {
			file, _ := appendFrame(format.Preamble(7), table, 0, 7)
			again, _, err := parse("rewritten", file)
			if err != nil || !reflect.DeepEqual(again.Segments(), table.Segments()) {
				t.Errorf("the table changed when written again: %v", err)
			}
		}
	})
}
