package venus

import (
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
)

// twoKeepers returns hosts that both have a golden copy of f.
func twoKeepers(t *testing.T, text string, anas ...func(*Options)) (ana, ben *host) {
	w := stationaryWorld(t)
	ana, ben = w.host("ana", append(anas, sharing)...), w.host("ben", sharing)
	ana.put("f", text)
	ana.sync()
	ben.sync()
	ben.meets(ana)
	must(t, ben.TakeFrom(patiently(t), "ana"))
	return ana, ben
}

// awaitLacking waits until the server says that this host lacks so many files.
func (h *host) awaitLacking(files int64) {
	h.t.Helper()
	h.until("told the server what it lacks", func() bool {
		keepers, _ := h.Keepers(patiently(h.t))
		return slices.ContainsFunc(keepers, func(k api.Keeper) bool { return k.This && k.Lacking == files })
	})
}

func (h *host) wantLacking(paths ...string) {
	h.t.Helper()
	var got []string
	h.until("named what it lacks", func() bool { return len(h.Status().Lacking.Versions) == len(paths) })
	for _, v := range h.Status().Lacking.Versions {
		got = append(got, v.Path)
	}
	if !slices.Equal(got, paths) || h.Status().Lacking.Files != len(paths) {
		h.t.Fatalf("got %+v, want %q", h.Status().Lacking, paths)
	}
}

func TestGoldenCopyFoundDamagedDoesNotCountUntilItIsRepaired(t *testing.T) {
	for name, find := range map[string]func(*host){
		"by a check": func(h *host) { h.check(false) },
		"by a read":  func(h *host) { _, _ = h.read("f") },
	} {
		t.Run(name, func(t *testing.T) {
			ana, ben := twoKeepers(t, "precious")
			ana.leave()
			defer ana.open()
			ben.spoil("precious")
			find(ben)
			ben.awaitLacking(1)
			ben.wantLacking("f")
			loss, err := ben.GiveUp(patiently(t), "ana", true)
			if err != nil || len(loss.Reversions) != 1 {
				t.Fatalf("ben's copy still counts: %+v, %v", loss, err)
			}
			// The damage is remembered.
			ben.crash(false)
			ben.wantLacking("f")

			ben.includes(map[string]string{"f": "precious"})
			ben.check(true)
			ben.awaitLacking(0)
			ben.wantLacking()
		})
	}
}

func TestRetiringTrustsNoCopyThatItsHostHasNotJustRead(t *testing.T) {
	for name, c := range map[string]struct {
		upset func(*host)
		anas  []func(*Options)
	}{
		"damage that no one has found": {upset: func(h *host) { h.spoil("precious") }},
		"a host that is away":          {func(h *host) { h.Disconnect() }, []func(*Options){expectingNoHelp}},
	} {
		t.Run(name, func(t *testing.T) {
			ana, ben := twoKeepers(t, "precious", c.anas...)
			c.upset(ben)
			must(t, ana.Retire(patiently(t)))
			if !ana.serverHas([]byte("precious")) {
				t.Fatal("ana has retired on the strength of ben's copy")
			}
		})
	}
}

func TestOldCopyOfACacheNamesWhatItLacksAndCannotRetire(t *testing.T) {
	w := stationaryWorld(t)
	ana, large := w.host("ana"), string(noise(1, 2*content.ChunkSize))
	ana.sync()
	ana.leave()
	old := ana.disk.Reboot()
	ana.open()
	must(t, ana.mkdir("d"))
	ana.put("d/f", large)
	ana.sync()
	ana.leave()
	current := ana.disk

	ana.disk = old
	ana.open()
	ana.sync()
	ana.wantLacking("d/f")
	wantError(t, ana.Retire(patiently(t)), "damaged or missing")

	// The old copy has not made the server forget the file.
	ana.leave()
	ana.disk = current
	ana.open()
	ana.awaitLacking(0)
	ana.wantFile("d/f", []byte(large))

	ana.leave()
	ana.disk = old
	ana.open()
	ana.sync()
	ana.includes(map[string]string{"f": large})
	if left, _ := ana.check(true); len(left) > 0 {
		t.Fatalf("%+v", left)
	}
	must(t, ana.Retire(patiently(t)))
	w.host("new").wantFile("d/f", []byte(large))
}
