package seglog_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"pgregory.net/rapid"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

// A machine drives a log and its model through random operations.
type machine struct {
	disk    *faultdisk.Disk
	log     *seglog.Log
	options seglog.Options
	states  []model // from the last sync on; the last is current
	folder  string
}

func (m *machine) current() model { return m.states[len(m.states)-1] }
func (m *machine) synced()        { m.states = []model{m.current()} }

func (m *machine) open(t *rapid.T) {
	m.options.SegmentSize = rapid.Int64Range(200, 8000).Draw(t, "segment size")
	m.options.IndexPath = rapid.SampledFrom([]string{m.folder + "/index", m.folder + "/index", ""}).Draw(t, "index")
	m.log = open(t, m.disk, m.options)
}

var someKey = rapid.Custom(func(t *rapid.T) []byte {
	return fmt.Appendf(nil, "%x", rapid.IntRange(0, 300).Draw(t, "key"))
})

func (m *machine) Write(t *rapid.T) {
	for range rapid.IntRange(1, 8).Draw(t, "batches") {
		var b kv.Batch
		for range rapid.IntRange(1, 6).Draw(t, "changes") {
			size := rapid.OneOf(rapid.IntRange(0, 150), rapid.IntRange(0, 6000)).Draw(t, "size")
			b.Changes = append(b.Changes, kv.Change{
				Action: kv.Action(rapid.IntRange(1, 3).Draw(t, "action")),
				Key:    someKey.Draw(t, "key"), Value: noise(rapid.Uint64().Draw(t, "content"), size),
			})
		}
		must(t, m.log.Write(&b))
		m.states = append(m.states, m.current().after(&b))
	}
}

func (m *machine) Sync(t *rapid.T) {
	must(t, m.log.Sync())
	m.synced()
}

func (m *machine) Checkpoint(t *rapid.T) {
	must(t, m.log.Checkpoint())
	m.synced()
	if got, want := m.log.Usage().Live, m.current().liveBytes(); got != want {
		t.Fatalf("%d bytes are live, want %d", got, want)
	}
}

func (m *machine) Compact(t *rapid.T) { must(t, m.log.Compact()) }

func (m *machine) Clean(t *rapid.T) {
	var ids []uint64
	for _, s := range m.log.Segments() {
		if rapid.Bool().Draw(t, "clean") {
			ids = append(ids, s.ID)
		}
	}
	must(t, m.log.Clean(ids...))
}

func (m *machine) ScanRange(t *rapid.T) {
	from, to := someKey.Draw(t, "from"), someKey.Draw(t, "to")
	var got, want []string
	must(t, m.log.Scan(from, to, func(key, _ []byte) bool {
		got = append(got, string(key))
		return true
	}))
	for _, key := range m.current().keys() {
		if key >= string(from) && key < string(to) {
			want = append(want, key)
		}
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Fatalf("scanned %v, want %v", got, want)
	}
	_, exists := m.current()[string(from)]
	if has, err := m.log.Has(from); err != nil || has != exists {
		t.Fatalf("Has(%s) = %v, %v", from, has, err)
	}
}

func (m *machine) Reopen(t *rapid.T) {
	must(t, m.log.Close())
	m.synced()
	if rapid.IntRange(0, 3).Draw(t, "lose index") == 0 {
		must(t, os.RemoveAll(filepath.Join(m.folder, "index")))
	}
	m.open(t)
}

func (m *machine) Kill(t *rapid.T) {
	m.disk = kill(m.log, m.disk)
	m.open(t)
}

func (m *machine) PowerCut(t *rapid.T) {
	m.disk = cutPower(m.log, m.disk)
	m.open(t)
	m.states = []model{oneOf(t, m.log, m.states)}
}

func (m *machine) Check(t *rapid.T) { expect(t, m.log, m.current()) }

func TestLogBehavesLikeAMap(t *testing.T) {
	parent := fastTempDir(t)
	rapid.Check(t, func(t *rapid.T) {
		folder, err := os.MkdirTemp(parent, "")
		must(t, err)
		m := &machine{disk: faultdisk.New(rapid.Uint64().Draw(t, "disk")), states: []model{{}}, folder: folder}
		m.open(t)
		defer func() { _, _ = m.log.Close(), os.RemoveAll(folder) }()
		t.Repeat(rapid.StateMachineActions(m))
	})
}
