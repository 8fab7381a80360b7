package venus

import (
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/testing/judge"
)

// useCopies gives each of two hosts its own copy of their VA, for some work.
func (r *route) useCopies(work func(*host)) {
	r.settle()
	original := r.files
	for _, h := range r.hosts {
		r.files = original.Reboot()
		r.goTo(h)
		work(h)
		must(r.t, h.Sync(patiently(r.t)))
		r.leave()
	}
}

func TestModelTwoCopiesOfAVAMergeLikeHostsThatWereApart(t *testing.T) {
	forSomeSeeds(t, func(t *testing.T, first *workload) {
		seed, survivors := first.random.Uint64(), [2][]string{}
		// The longer log wins, so idle entries decide which host gives way.
		for winner := range survivors {
			w, r := newWorkload(t, seed), newRoute(t, va.MinSize, "ana", "ben")
			w.do(r.hosts[0], judge.Furnish...)
			r.settle()
			for _, h := range r.hosts {
				shown, _ := w.look(h)
				w.passes(h, shown, w.judge.Learn(w.number(h), w.judge.All(), shown))
			}
			together := w.judge.All()
			w.apart = true
			r.useCopies(func(h *host) {
				for range 10 {
					w.step(h)
					if len(w.writers[h]) == 0 && w.random.IntN(2) == 0 {
						must(t, h.Sync(patiently(t)))
					}
				}
				w.finishAll(h)
				for i := 0; h == r.hosts[winner] && i < 12; i++ {
					must(t, h.write(counterOf(h), []byte{byte(i)}))
					must(t, h.Sync(patiently(t)))
				}
			})
			r.rebuild(r.hosts[winner], r.hosts[1-winner])
			r.settle()
			survivors[winner] = w.judge.Survivors(w.checkEnd(r.hosts[0], r.checkAlike()), together)
		}
		if !slices.Equal(survivors[0], survivors[1]) {
			t.Errorf("%.80q survive one merge, and %.80q the other", survivors[0], survivors[1])
		}
	})
}

func TestMergingCopiesOfAVAGivesUpASnapshotOnlyIfForced(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, ben := r.hosts[0], r.hosts[1]
	ana.put("shared", "old")
	r.useCopies(func(h *host) {
		h.put(h.options.Host, "work")
		if h == ben {
			_, err := ben.CreateSnapshot(patiently(t), "mine")
			must(t, err)
			return
		}
		for _, text := range []string{"1", "2", "3"} {
			ana.put("shared", text)
			must(t, ana.Sync(patiently(t)))
		}
	})
	r.files = faultdisk.New(2)
	r.plug(ana)
	must(t, ana.RebuildVA(patiently(t), keyPath, 0, false))
	r.plug(ben)
	wantError(t, ben.RebuildVA(patiently(t), keyPath, 0, false), `its snapshot "mine"`)
	ben.wantFile(".snapshots/mine/shared", []byte("old"))
	must(t, ben.RebuildVA(patiently(t), keyPath, 0, true))
	r.settle()
	r.checkAlike()
	ana.wantFile("ben", []byte("work"))
	ben.wantFile("shared", []byte("3"))
}
