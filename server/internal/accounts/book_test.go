package accounts

import (
	"bytes"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func key(number byte) []byte { return bytes.Repeat([]byte{number}, 32) }

// filled has the user ana, who may write the volume main.
func filled(t testing.TB) (*Book, kv.Shared) {
	disk, err := seglog.Dir(t.TempDir())
	must(t, err)
	log, err := seglog.Open(disk, seglog.Options{})
	must(t, err)
	t.Cleanup(func() { _ = log.Close() })
	store := kv.Share(log)
	b := NewBook(store, slog.New(slog.DiscardHandler))
	must(t, b.Update(func(c *Change, _ kv.Store) error {
		_, err := c.AddVolume("main", 5)
		return errors.Join(err, c.AddUser("ana", key(1), false))
	}))
	must(t, b.Update(func(c *Change, _ kv.Store) error { return c.SetRight("main", "ana", access.MayWrite) }))
	return b, store
}

func TestAnotherServerSeesEachChange(t *testing.T) {
	b, store := filled(t)
	other := NewBook(store, b.logger)
	d, err := other.Recent()
	must(t, err)
	ana, err := d.Holder(key(1), time.Now())
	if must(t, err); d.Right(ana, d.volumes["main"]) != access.MayWrite || d.volumes["main"].Quota != 5 {
		t.Errorf("got %+v", d)
	}
	must(t, b.Update(func(c *Change, _ kv.Store) error { return c.Revoke("ana") }))
	d, err = other.Since(time.Now())
	must(t, err)
	// A clock that is set back brings no key back.
	if _, err := d.Holder(key(1), time.Unix(0, 0)); !errors.Is(err, ErrEndedKey) || len(d.rights) > 0 {
		t.Errorf("got %v and %v", err, d.rights)
	}
}

func TestGraceIsNeverExtended(t *testing.T) {
	b, _ := filled(t)
	for i, grace := range []time.Duration{time.Hour, 100 * time.Hour} {
		must(t, b.Update(func(c *Change, _ kv.Store) error { return c.RotateKey("ana", key(byte(2+i)), grace) }))
	}
	d, err := b.Recent()
	must(t, err)
	for after, want := range map[time.Duration]int{0: 3, 2 * time.Hour: 2, 200 * time.Hour: 1} {
		if keys := d.Keys(time.Now().Add(after))["ana"]; len(keys) != want {
			t.Errorf("after %v: %d keys, want %d", after, len(keys), want)
		}
	}
}

func TestNamesFitACommandLine(t *testing.T) {
	for name, valid := range map[string]bool{
		"photos-2026": true, "Ünïcode": true, "": false, "-x": false, "..": false, "a/b": false, "a@b": false, "a b": false, "a\x1b": false, "\xff": false,
		string(bytes.Repeat([]byte("a"), longestName+1)): false,
	} {
		if _, err := (&Change{Directory: newDirectory()}).AddVolume(name, 0); (err == nil) != valid {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func FuzzRowThatMakesNoSenseGrantsNothing(f *testing.F) {
	_, store := filled(f)
	must(f, store.Scan([]byte{tableAccounts}, []byte{tableAccounts + 1}, func(key, value []byte) bool {
		f.Add(bytes.Clone(key), bytes.Clone(value))
		f.Add(bytes.Clone(key), append(bytes.Clone(value), 0))
		return true
	}))
	f.Fuzz(func(t *testing.T, key, value []byte) {
		if d := newDirectory(); !d.take(key, value) && len(d.users)+len(d.keys)+len(d.volumes)+len(d.rights) > 0 {
			t.Errorf("got %+v", d)
		}
	})
}
