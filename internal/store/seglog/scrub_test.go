package seglog_test

import (
	"bytes"
	"fmt"
	"os"
	"sync"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

func TestScrubFindsAndHealsWhatTheIndexHides(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		d, m := faultdisk.New(1), model{}
		l := open(t, d, o)
		m.write(t, l, kv.Put, "replaced", []byte("a dead value"))
		m.write(t, l, kv.Put, "replaced", []byte("a sealed value"))
		m.churn(t, l, 1, 50, 20)
		m.write(t, l, kv.PutBlob, "a blob's key", noise(1, 100))
		m.churn(t, l, 2, 50, 20)
		m.write(t, l, kv.Put, "last", []byte("an open value"))
		scrub := func(spoil string, want int) []uint64 {
			t.Helper()
			for _, name := range fileNames(d, ".seg") {
				if at := bytes.Index(readFile(d, name), []byte(spoil)); at >= 0 {
					d.FlipBit(name, int64(at)*8)
					d.FlipBit(name, int64(at)*8+9)
				}
			}
			flawed, err := l.Scrub(t.Context(), func(int) {})
			if must(t, err); len(flawed) != want {
				t.Fatalf("with %q spoilt, the flawed segments are %v", spoil, flawed)
			}
			return flawed
		}
		scrub("a dead value", 0)
		scrub("a sealed value", 1)
		scrub("a blob's key", 2)
		must(t, l.Heal(scrub("an open value", 3)...))
		scrub("nothing", 0)
		must(t, l.Close())
		_ = os.Remove(o.IndexPath)
		l = open(t, d, o)
		expect(t, l, m)
		must(t, l.Close())
	})
}

func TestDumpIsOfOneMoment(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		o.SegmentSize = 1 << 20
		l := open(t, faultdisk.New(1), o)
		defer func() { must(t, l.Close()) }()
		write := func(round int) {
			var b kv.Batch
			for i := range 200 {
				b.Put(fmt.Appendf(nil, "%03d", i), fmt.Append(nil, round))
			}
			b.PutBlob([]byte("blob"), []byte("bulk"))
			b.Put([]byte("empty"), nil)
			must(t, l.Write(&b))
			must(t, l.Checkpoint())
		}
		write(0)
		write(1)
		var writer sync.WaitGroup
		actions := map[string]kv.Action{}
		must(t, l.Dump(func(c kv.Change) error {
			if actions[string(c.Key)] = c.Action; string(c.Key) == "100" {
				var b kv.Batch
				b.Put([]byte("199"), []byte("later"))
				writer.Go(func() { must(t, l.Write(&b)) })
				writer.Wait()
			} else if len(c.Key) == 3 && string(c.Value) != "1" {
				t.Errorf("%s is %s", c.Key, c.Value)
			}
			return nil
		}))
		if len(actions) != 202 || actions["blob"] != kv.PutBlob || actions["empty"] != kv.Put {
			t.Errorf("%d keys, with %v and %v", len(actions), actions["blob"], actions["empty"])
		}
	})
}
