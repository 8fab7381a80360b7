package conformance

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func isAnOrderedMap(t *testing.T, s subject) {
	random := rand.New(rand.NewPCG(1, 2))
	keys := []string{"\x00", "\x00\x00", "a", "a\x00", "a\xff", "A", "é", "'; drop table caravanfs_records; --", `\x61`, "\xfe\xff"}
	slices.Sort(keys)
	model := map[string]kv.Change{}
	for step := range 60 {
		var b kv.Batch
		for range random.IntN(5) {
			c := kv.Change{Action: kv.Action(1 + random.IntN(3)), Key: []byte(keys[random.IntN(len(keys))])}
			if delete(model, string(c.Key)); c.Action != kv.Delete {
				c.Value = noise(step, random.IntN(3)*random.IntN(999))
				model[string(c.Key)] = c
			}
			b.Changes = append(b.Changes, c)
		}
		if step%2 == 0 {
			check(t, s.one.Write(&b))
		} else {
			check(t, s.one.Stage(&b))
			check(t, s.one.Exclusive("any", func(tx kv.Store) error { return errors.Join(tx.Write(&b), differs(tx, keys, model)) }))
		}
		check(t, differs(s.other, keys, model))
	}
}

// differs asks in every way that there is.
func differs(s kv.Store, keys []string, model map[string]kv.Change) error {
	var (
		asked   [][]byte
		ranges  []kv.Range
		scanned []string
	)
	for _, key := range keys {
		asked, ranges = append(asked, []byte(key)), append(ranges, kv.Range{From: []byte(key), To: []byte("b")})
	}
	shows := func(key, value []byte) bool {
		c := model[string(key)]
		return c.Action == kv.PutBlob && value == nil || c.Action == kv.Put && bytes.Equal(value, c.Value)
	}
	errScan := s.Scan([]byte{0}, []byte{0xff}, func(key, value []byte) bool {
		scanned = append(scanned, string(key))
		return shows(key, value)
	})
	has, errHas := kv.HasAll(s, asked)
	firsts, errFirsts := kv.Firsts(s, ranges)
	held := slices.Sorted(maps.Keys(model))
	if err := errors.Join(errScan, errHas, errFirsts); err != nil || !slices.Equal(scanned, held) {
		return fmt.Errorf("a scan gives %q (%w), want %q", scanned, err, held)
	}
	for i, got := range kv.GetAll(s, asked) {
		c, there := model[keys[i]]
		one, err := s.Has(asked[i])
		if err != nil || one != there || has[i] != there || there != (got.Err == nil) || !there && !errors.Is(got.Err, kv.ErrNotFound) || !bytes.Equal(got.Value, c.Value) {
			return fmt.Errorf("%q: Has gives %v, HasAll %v and GetAll %.20q (%w), want %.20q", keys[i], one, has[i], got.Value, errors.Join(err, got.Err), c.Value)
		}
		first := ""
		if at, _ := slices.BinarySearch(held, keys[i]); at < len(held) && held[at] < "b" {
			first = held[at]
		}
		if string(firsts[i].Key) != first || first != "" && !shows(firsts[i].Key, firsts[i].Value) {
			return fmt.Errorf("the first from %q is %q, want %q", keys[i], firsts[i].Key, first)
		}
	}
	return nil
}

func scansPastEveryPage(t *testing.T, s subject) {
	var b kv.Batch
	for i := range 1500 {
		b.Changes = append(b.Changes, put(fmt.Sprintf("%04d", i), ""))
	}
	check(t, s.one.Write(&b))
	for _, most := range []int{1, 64, 65, 320, 1499, 9999} {
		seen := 0
		check(t, s.other.Scan([]byte("0001"), nil, func(key, _ []byte) bool {
			if seen++; string(key) != fmt.Sprintf("%04d", seen) {
				t.Errorf("key %d is %q", seen, key)
			}
			return seen < most
		}))
		if seen != min(most, 1499) {
			t.Errorf("a scan for %d keys gave %d", most, seen)
		}
	}
}

func refusesABadBatchWhole(t *testing.T, s subject) {
	for _, key := range []string{"", string(noise(1, 1<<20))} {
		err := s.one.Write(batch(put("a", "1"), put(key, "2")))
		if written, _ := s.other.Has([]byte("a")); err == nil || written {
			t.Errorf("with a key of %d bytes: %v, and the rest is written: %v", len(key), err, written)
		}
	}
}

func sectionsExcludeEachOther(t *testing.T, s subject) {
	check(t, s.one.Write(batch(put("n", "0"))))
	var group errgroup.Group
	for i := range 60 {
		group.Go(func() error {
			return []kv.Shared{s.one, s.other}[i%2].Exclusive("counter", func(tx kv.Store) error {
				value, err := tx.Get([]byte("n"))
				n, _ := strconv.Atoi(string(value))
				return errors.Join(err, tx.Write(batch(put("n", strconv.Itoa(n+1)))))
			})
		})
	}
	check(t, group.Wait())
	want(t, s.one, "n", []byte("60"))
}

func failedSectionKeepsItsWrites(t *testing.T, s subject) {
	failure := errors.New("its own")
	err := s.one.Exclusive("outer", func(tx kv.Store) error {
		inner := s.one.Exclusive("inner", func(tx kv.Store) error { return tx.Write(batch(put("a", "1"))) })
		return errors.Join(inner, tx.Write(batch(blob("b", []byte("2")))), failure)
	})
	if !errors.Is(err, failure) {
		t.Errorf("got %v", err)
	}
	want(t, s.other, "a", []byte("1"))
	want(t, s.other, "b", []byte("2"))
}

func watchersHearOfBatches(t *testing.T, s subject) {
	const topic = "a topic's \x00\xff"
	var seen atomic.Value
	defer s.other.Watch(topic, func() {
		value, _ := s.other.Get([]byte("news"))
		seen.Store(string(value))
	})()
	// More than could pass by the listener's rounds alone.
	for i := range 20 {
		b := batch(put("news", fmt.Sprint(i)))
		b.Announce(topic)
		check(t, s.one.Exclusive("any", func(tx kv.Store) error { return tx.Write(b) }))
		cfstest.Eventually(t, "the notice", func() bool { return seen.Load() == fmt.Sprint(i) })
	}
}

func soleLeaseExcludesAllOthers(t *testing.T, s subject) {
	take := func(store kv.Shared, sole bool) func() error {
		_, release, err := store.Lease(t.Context(), "work", sole)
		check(t, err)
		return release
	}
	for _, release := range []func() error{take(s.one, false), take(s.other, false)} {
		if _, _, err := s.other.Lease(t.Context(), "work", true); !errors.Is(err, kv.ErrLeased) {
			t.Fatalf("a sole lease beside another: %v", err)
		}
		check(t, release())
	}
	release := take(s.one, true)
	brief, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, _, err := s.other.Lease(brief, "work", false); err == nil {
		t.Fatal("got a lease beside a sole one")
	}
	check(t, errors.Join(release(), take(s.other, false)()))
}

func dumpIsOfOneMoment(t *testing.T, s subject) {
	b := batch(put("a", "0"), put("z", "0"))
	for i := range 400 {
		b.Changes = append(b.Changes, blob(fmt.Sprint("m", i), []byte("blob")))
	}
	check(t, s.one.Write(b))
	ctx, stop := context.WithCancel(t.Context())
	var writer errgroup.Group
	writer.Go(func() (err error) {
		for i := 0; ctx.Err() == nil && err == nil; i++ {
			err = s.one.Write(batch(put("a", fmt.Sprint(i)), put("z", fmt.Sprint(i))))
		}
		return err
	})
	defer func() { stop(); check(t, writer.Wait()) }()
	for range 20 {
		puts, blobs := map[string]string{}, 0
		check(t, s.dumper.Dump(func(c kv.Change) error {
			if c.Action == kv.Put {
				puts[string(c.Key)] = string(c.Value)
			} else if c.Action == kv.PutBlob && c.Value == nil {
				blobs++
			}
			return nil
		}))
		if len(puts) != 2 || puts["a"] != puts["z"] || blobs != 400 {
			t.Fatalf("dumped %v and %d blobs", puts, blobs)
		}
	}
}

func reclaimsRoomUnderReaders(t *testing.T, s subject) {
	const batches, each, size = 8, 10, 10 << 10
	var dead kv.Batch
	for i := range batches {
		var b kv.Batch
		for j := i * each; j < (i+1)*each; j++ {
			if b.Changes = append(b.Changes, blob(fmt.Sprint(j), noise(j, size))); j%each > 0 || i == 0 {
				dead.Delete(fmt.Append(nil, j))
			}
		}
		check(t, s.one.Write(&b))
	}
	// This one is staged before, and written after.
	late := batch(blob("late", noise(0, size)))
	check(t, errors.Join(s.one.Stage(late), s.one.Write(&dead)))
	before := s.size()
	var (
		freed int64
		done  atomic.Bool
		group errgroup.Group
	)
	group.Go(func() (err error) {
		defer done.Store(true)
		freed, err = s.reclaim(t.Context())
		return err
	})
	for last := false; !last; {
		last = done.Load()
		for j := each; j < batches*each; j += each {
			want(t, s.one, fmt.Sprint(j), noise(j, size))
		}
	}
	check(t, group.Wait())
	if after := s.size(); after > (batches+1)*size || freed < (before-after)*9/10 || freed > (before-after)*11/10 {
		t.Errorf("it went from %d to %d bytes, and claims %d", before, after, freed)
	}
	check(t, s.one.Write(late))
	want(t, s.other, "late", noise(0, size))
}
