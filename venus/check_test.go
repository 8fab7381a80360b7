package venus

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/store/va/vatest"
)

var damageSeeds = flag.Uint64("damage-seeds", 3, "how many places on a VA to damage and repair")

// check returns the findings that are left and those that were repaired.
func (h *host) check(repair bool) (left, repaired []check.Finding) {
	h.t.Helper()
	must(h.t, h.Check(patiently(h.t), repair, func(e check.Event) error {
		if e.Finding != nil && e.Finding.Repaired {
			repaired = append(repaired, *e.Finding)
		} else if e.Finding != nil {
			left = append(left, *e.Finding)
		}
		return nil
	}))
	return left, repaired
}

func TestVAThatARepairHasPassedCarriesEverything(t *testing.T) {
	for seed := range *damageSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			r := newRoute(t, va.MinSize, "ana", "ben")
			ana, ben, random := r.hosts[0], r.hosts[1], rand.New(rand.NewPCG(seed, 1))
			r.goTo(ana)
			for i := range 4 {
				must(t, ana.write(fmt.Sprint(i), noise(byte(i), 500)))
				ana.sync()
			}
			r.leave()
			names, err := r.files.List()
			must(t, err)
			names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasSuffix(name, ".seg") })
			name := names[random.IntN(len(names))]
			file, err := r.files.Open(name)
			must(t, err)
			size, err := file.Size()
			must(t, errors.Join(err, file.Close()))
			r.files.FlipBit(name, random.Int64N(8*size))

			port, mended := new(vatest.Port), true
			port.Plug(r.files)
			must(t, checkVA(patiently(t), port, keyPath, r.key.key, true, func(e check.Event) error {
				if e.Finding != nil {
					t.Log(*e.Finding)
					mended = mended && e.Finding.Repaired
				}
				return nil
			}))
			if r.files = port.Pull(); !mended {
				r.rebuild(ana, ben)
			}
			r.settle()
			r.checkAlike()
			for i := range 4 {
				ben.wantFile(fmt.Sprint(i), noise(byte(i), 500))
			}
		})
	}
}

func TestReplicaGetsBackWhatARepairHasDropped(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana := r.hosts[0]
	ana.put("file", "precious")
	r.settle()
	ana.spoil("precious")
	if left, _ := ana.check(true); len(left) != 1 || left[0].Path != "file" {
		t.Fatalf("%+v", left)
	}
	r.settle()
	ana.wantFile("file", []byte("precious"))
	if left, _ := ana.check(false); len(left) > 0 {
		t.Fatalf("%+v", left)
	}
}
