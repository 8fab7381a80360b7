package audit

import (
	"context"
	"maps"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
)

func put(s kv.Store, ref content.Ref, block []byte) error {
	var b kv.Batch
	b.PutBlob(BlockKey(ref), block)
	return s.Write(&b)
}

// damagedCache has a sound file, and wrong bytes in two that the home has and in one that is pending.
func damagedCache(t *testing.T) (h *hosttest.Host, files map[string]content.Ref) {
	home, files := hosttest.NewHome("main"), map[string]content.Ref{}
	for _, at := range []string{"docs/sound", "docs/mendable", "docs/cached"} {
		files[at] = home.Create(t, at, at)
	}
	h = hosttest.New(t, home).Connect()
	h.Node("docs/sound")
	files["pending"] = h.Create("pending", "pending")
	for at, ref := range files {
		if at != "docs/sound" {
			at = strings.ToUpper(at)
		}
		hosttest.Must(t, put(h.Store, ref, []byte(at)))
	}
	return h, files
}

func run(t *testing.T, a Audit) map[string]check.Finding {
	found := map[string]check.Finding{}
	a.Tally = check.NewTally(func(e check.Event) error {
		if e.Finding != nil {
			found[e.Finding.Path] = *e.Finding
		}
		return nil
	})
	hosttest.Must(t, a.Run(t.Context()), a.Tally.Finish())
	return found
}

func TestDamageIsNamedByPathWithWhatIsAtStake(t *testing.T) {
	h, _ := damagedCache(t)
	found := run(t, Audit{Store: h.Store})
	want := map[string]string{"docs/mendable": "fetched again", "docs/cached": "fetched again", "pending": "only this host had it"}
	if !maps.EqualFunc(found, want, func(f check.Finding, words string) bool { return strings.Contains(f.Problem, words) }) {
		t.Errorf("the findings are %+v", found)
	}
}

func TestRepairRefillsWhatItCanAndDropsNoOnlyCopy(t *testing.T) {
	h, files := damagedCache(t)
	var dropped []content.Ref
	found := run(t, Audit{
		Store: h.Store, Repair: true,
		Suppliers: check.Suppliers{func(context.Context, check.Need) []byte { return []byte("docs/mendable") }},
		Save:      func(ref content.Ref, block []byte) error { return put(h.Store, ref, block) },
		Drop: func(ref content.Ref) error {
			dropped = append(dropped, ref)
			return nil
		},
	})
	if !found["docs/mendable"].Repaired || !h.Cache.Sound(files["docs/mendable"]) || found["pending"].Repaired {
		t.Errorf("the findings are %+v", found)
	}
	if len(dropped) != 1 || dropped[0] != files["docs/cached"] {
		t.Errorf("it dropped %v", dropped)
	}
}
