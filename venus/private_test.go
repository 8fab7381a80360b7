package venus

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
)

// includes gives the host a device with some files, and returns its folder once that is indexed.
func (h *host) includes(files map[string]string) string {
	dir := h.t.TempDir()
	for name, text := range files {
		must(h.t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	must(h.t, h.Sources().Include(patiently(h.t), dir))
	h.until("indexed its device", func() bool {
		return slices.ContainsFunc(h.Sources().List(), func(s lookaside.Stats) bool {
			return s.Source == dir && s.State == lookaside.Ready
		})
	})
	return dir
}

// draws reports whether the host's peers give it a block for its hash.
func (h *host) draws(text string) bool {
	ref := refOf(text)
	_, err := h.Inspector.Fetcher.Get(patiently(h.t), &fetch.File{Content: ref}, content.Piece{Ref: ref})
	return err == nil
}

// leaves commits the names of some files from a host that then goes away with their content.
func (w *world) leaves(name string, files map[string]string) *host {
	h := w.host(name)
	for at, text := range files {
		h.put(at, text)
	}
	h.sync()
	h.leave()
	w.t.Cleanup(h.open)
	return h
}

func TestCancelledChangeGoesNeitherToPeersNorToTheServer(t *testing.T) {
	w := stationaryWorld(t)
	gone := w.leaves("gone", map[string]string{"bait": "a draft", "read": "fair game"})
	ana, ben := w.host("ana", sharing), w.host("ben")
	ana.parts.Cache.Put(refOf("fair game"), []byte("fair game"))
	ben.meets(ana)
	must(t, ana.Fork(patiently(t), ""))
	ana.put("oops", "a draft")
	must(t, ana.remove(t.Context(), "oops"))
	must(t, ana.Merge(patiently(t)))
	if ben.draws("a draft") {
		t.Error("a peer got the cancelled change")
	}
	must(t, ben.parts.Link.DoKeepers(patiently(t), func(k *remote.Keepers) error {
		return k.Recall(patiently(t), gone.parts.Golden.Keeper().ID)
	}))
	ana.until("supplied the server", func() bool { return ana.serverHas([]byte("fair game")) })
	if ana.serverHas([]byte("a draft")) {
		t.Error("the server got the cancelled change")
	}
}

func TestWhatAMobileVolumeFetchesFromADeviceStaysPrivateOnTheNextHostOfTheVA(t *testing.T) {
	t.Parallel()
	r := newAttachedRoute(t, va.MinSize, "office", "home")
	office, home := r.hosts[0], r.hosts[1]
	r.leave()
	r.setPolicy(volume.Stationary)
	r.leaves("gone", map[string]string{"diary": "dear diary"})
	office.includes(map[string]string{"diary": "dear diary"})
	r.setPolicy(volume.Mobile)
	office.until("fetched the file unasked", func() bool { return office.parts.Cache.Has(refOf("dear diary")) })
	office.put("beside", "the VA takes the small files beside a change")
	r.stay(office)

	home.leave()
	sharing(&home.options)
	home.open()
	r.stay(home)
	home.wantFile("diary", []byte("dear diary"))
	ben := r.host("ben")
	ben.meets(home)
	if ben.draws("dear diary") {
		t.Error("a peer got what only a device had")
	}
}
