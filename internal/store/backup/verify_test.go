package backup

import (
	"bytes"
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// rot damages the folder's copy of a blob, and perhaps its pack's index too.
func (s *site) rot(key []byte, tear bool) {
	s.t.Helper()
	block, err := s.store.Get(key)
	must(s.t, err)
	packs, _ := s.files("packs/*")
	for _, path := range packs {
		data, err := os.ReadFile(path)
		must(s.t, err)
		if at := bytes.Index(data, block); at >= 0 {
			data[at]++
			if tear {
				data[len(data)-10]++
			}
			must(s.t, os.WriteFile(path, data, 0o600))
			return
		}
	}
	s.t.Fatal("no pack has the blob")
}

// takeLarge is take for a folder so large that a share is not all of it.
func (s *site) takeLarge(keep int) (result Result) {
	s.t.Helper()
	s.use(func(f *Folder) {
		f.leastShare = 0
		if keep > 0 {
			must(s.t, f.PrepareToPrune(s.t.Context(), keep, func(Verification) {}))
		}
		var err error
		result, err = f.Take(s.t.Context(), s.client, 0, func(Result) {})
		must(s.t, err)
	})
	return result
}

func (s *site) wantComplete(want ...int) {
	s.t.Helper()
	s.use(func(f *Folder) {
		backups, err := f.Backups()
		must(s.t, err)
		var got []int
		for _, b := range backups {
			if b.Complete {
				got = append(got, b.Number)
			}
		}
		if !slices.Equal(got, want) {
			s.t.Errorf("backups %v count as complete, want %v", got, want)
		}
	})
}

func TestBackupFetchesAgainWhatHasRotted(t *testing.T) {
	for _, tear := range []bool{false, true} {
		s := newSite(t)
		keys := s.addBlobs(3, 1000)
		s.take()
		s.rot(keys[1], tear)
		if r := s.take(); !r.Complete || r.Rotten != 1 || r.Fetched != 1000 {
			t.Errorf("torn %v: complete %v, %d rotten, %d bytes fetched", tear, r.Complete, r.Rotten, r.Fetched)
		}
		s.expect(1, contents(t, s.store))
		s.expect(2, contents(t, s.store))
		if r := s.take(); r.Rotten != 0 || r.Fetched != 0 {
			t.Errorf("torn %v: the next one has %d rotten, and %d bytes fetched", tear, r.Rotten, r.Fetched)
		}
	}
}

func TestRotThatTheServerCannotMakeGoodIsNeverForgotten(t *testing.T) {
	for _, tear := range []bool{false, true} {
		s := newSite(t)
		keys := s.addBlobs(3, 1000)
		s.take()
		s.rot(keys[1], tear)
		s.write(kv.Change{Action: kv.PutBlob, Key: keys[1], Value: []byte("damaged there too")})
		if first, second := s.take(), s.takeLarge(0); first.Complete || second.Complete {
			t.Errorf("torn %v: complete %v, and then %v", tear, first.Complete, second.Complete)
		}
		s.wantComplete()
	}
}

func TestSixteenBackupsReadEveryPackBetweenThem(t *testing.T) {
	const packs, size = 8, 5000
	s := newSite(t)
	var keys [][]byte
	for range packs {
		keys = append(keys, s.addBlobs(1, size)...)
		s.take()
	}
	for _, key := range keys {
		s.rot(key, false)
	}
	rotten, most := 0, 0
	for range 16 {
		found := s.takeLarge(0).Rotten
		rotten, most = rotten+found, max(most, found)
	}
	if rotten != packs || most == packs {
		t.Errorf("they found %d of %d, and one of them %d", rotten, packs, most)
	}
	s.expect(0, contents(t, s.store))
}

func TestBackupThatWillPruneReadsEverything(t *testing.T) {
	s := newSite(t)
	var keys [][]byte
	for range 4 {
		keys = append(keys, s.addBlobs(1, 1000)...)
		s.take()
	}
	for _, key := range keys {
		s.rot(key, false)
	}
	s.takeLarge(4)
	s.expect(0, contents(t, s.store))
}

func TestRottenBackupDoesNotPushOutASoundOne(t *testing.T) {
	s := newSite(t)
	s.addBlobs(2, 1000)
	sound := contents(t, s.store)
	s.take()
	later := s.addBlobs(1, 1000)
	s.take()
	s.rot(later[0], false)
	s.use(func(f *Folder) {
		if removed, err := f.Prune(t.Context(), 1); removed != 0 || err != nil {
			t.Errorf("removed %d (%v)", removed, err)
		}
		if b, err := f.Preferred(); err != nil || b.Number != 1 {
			t.Errorf("preferred %+v (%v)", b, err)
		}
	})
	s.wantComplete(1)
	s.expect(1, sound)
}

func TestViewHasTheRecordsInOrderWhereverTheyWereListed(t *testing.T) {
	s := newSite(t)
	s.addRecords(0, 3000)
	s.write(kv.Change{Action: kv.Put, Key: []byte("r001000 over several pages"), Value: s.noise(600_000)})
	blobs := s.addBlobs(5, 100)
	s.late = []Record{
		{Key: []byte("r002000+"), Value: []byte("1")}, {Key: []byte("a")}, {Key: []byte("z"), Value: []byte("2")},
	}
	s.take()
	for _, r := range s.late {
		s.write(kv.Change{Action: kv.Put, Key: r.Key, Value: r.Value})
	}
	scan := func(store kv.Store, from, to string, most int) (keys []string, values map[string]string) {
		values = map[string]string{}
		must(t, store.Scan([]byte(from), []byte(to), func(key, value []byte) bool {
			keys, values[string(key)] = append(keys, string(key)), string(value)
			return len(keys) < most
		}))
		return keys, values
	}
	s.use(func(f *Folder) {
		b, err := f.Backup(1)
		must(t, err)
		view, err := f.View(t.Context(), b)
		must(t, err)
		bounds := []string{"\x00", "a", "c", "r000700", "r001000 ", "r002000", "r002000+", "s", "zz"}
		for i, from := range bounds {
			for _, to := range bounds[i:] {
				for _, most := range []int{1, 2, 5000} {
					gotKeys, got := scan(view, from, to, most)
					wantKeys, want := scan(s.store, from, to, most)
					if !slices.Equal(gotKeys, wantKeys) || !maps.Equal(got, want) {
						t.Fatalf("from %q to %q: %d keys that are not the %d wanted", from, to, len(got), len(want))
					}
				}
			}
		}
		for _, key := range append(blobs, []byte("r002999"), []byte("r002000+"), []byte("r00"), []byte("absent")) {
			got, errGot := view.Get(key)
			want, errWant := s.store.Get(key)
			if !bytes.Equal(got, want) || (errGot == nil) != (errWant == nil) {
				t.Errorf("%q: got %q (%v), want %q (%v)", key, got, errGot, want, errWant)
			}
		}
	})
}
