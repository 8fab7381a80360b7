package upkeep

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

const restoreAdvice = "; restore a backup, or save what is left with cfs volume export"

// A Repair says where to look for sound copies, after the server's own suppliers.
type Repair struct {
	From check.Suppliers
	// Patience is how long to wait for clients to send more.
	Patience time.Duration
}

// Check verifies every record and block, and repairs unless repair is nil.
func (s *Site) Check(ctx context.Context, repair *Repair, t *check.Tally) error {
	// One volume that cannot be opened must not hide the state of the others.
	tolerant := *s
	tolerant.Open = func(entry accounts.Volume) (*home.Volume, error) {
		v, err := s.Open(entry)
		if errors.Is(err, kv.ErrNotFound) || errors.Is(err, kv.ErrDamaged) {
			t.Found(check.Finding{Volume: entry.Name, Problem: "the volume cannot be opened, since records are lost; restore a backup"})
			err = home.ErrDeleted
		}
		return v, err
	}
	if err := s.holding(ctx, func(ctx context.Context) error {
		return tolerant.eachVolume(func(entry accounts.Volume, v *home.Volume) error {
			blocks := &check.Blocks{Store: s.Store, Prefix: v.Blocks.BlockTable(), Read: v.Blocks.ReadAll, Whole: true}
			return (&survey{site: s, entry: entry, volume: v, tally: t, blocks: blocks}).run(ctx, repair)
		})
	}); err != nil {
		return err
	}
	if err := s.checkRows(ctx, repair != nil, t); err != nil {
		return err
	}
	return errors.Join(s.Store.Sync(), t.Finish())
}

// checkRows reads every small value from the disk that it rests on.
func (s *Site) checkRows(ctx context.Context, repair bool, t *check.Tally) error {
	log, embedded := s.Store.(*seglog.Log)
	if !embedded {
		return s.dump(func(c kv.Change) error {
			if c.Action == kv.Put {
				t.Add(check.Counts{Records: 1})
			}
			return context.Cause(ctx)
		})
	}
	if err := check.Log(ctx, log, repair, t); err != nil {
		return err
	}
	if slices.ContainsFunc(log.Damaged(), func(key []byte) bool {
		_, rest := accounts.SplitKey(key)
		_, role := home.ContentOf(rest, nil)
		return role != home.IsBlock
	}) {
		t.Found(check.Finding{Problem: "damaged records have been dropped since the server started, and its log has what is known of them; if users or files are missing, restore a backup"})
	}
	return nil
}

// A survey is the check of one volume.
type survey struct {
	site   *Site
	entry  accounts.Volume
	volume *home.Volume
	tally  *check.Tally
	blocks *check.Blocks
	// hurt has the versions that had any bad block.
	hurt []home.Use
}

func (s *survey) run(ctx context.Context, repair *Repair) error {
	if err := s.volume.Verify(ctx, func(path, problem string) {
		s.tally.Found(check.Finding{Volume: s.entry.Name, Path: path, Problem: problem + restoreAdvice})
	}); err != nil {
		return err
	} else if err := s.blocks.Verify(ctx, s.tally); err != nil {
		return err
	} else if err := s.volume.EachUse(ctx, s.isHurt, func(use home.Use) error {
		s.hurt = append(s.hurt, use)
		_, err := s.blocks.Trace(use.Content)
		return err
	}); err != nil {
		return err
	}
	strays := slices.DeleteFunc(s.blocks.Bad(), s.blocks.Traced)
	if repair != nil {
		if err := s.refill(ctx, strays, slices.Concat(s.site.Suppliers, repair.From)); err != nil {
			return err
		} else if err := s.askClients(ctx, repair.Patience); err != nil {
			return err
		}
	}
	if err := s.report(strays); err != nil {
		return err
	}
	return s.reportLackingCopies(ctx)
}

// reportLackingCopies names the versions that every host which was to keep them lacks. It repairs
// none: the server never had their bytes, so a writer may only have named a file of the administrator's.
func (s *survey) reportLackingCopies(ctx context.Context) error {
	all, err := s.volume.Custody.AllKeepers()
	if err != nil || !slices.ContainsFunc(all, func(k volume.Keeper) bool { return k.Lacking > 0 && !k.Lost }) {
		return err
	}
	isLacking := func(file content.Ref) (bool, error) {
		available, err := s.volume.Custody.Available(file)
		if available || err != nil {
			return false, err
		}
		keepers, err := s.volume.Custody.Keepers(file)
		return slices.ContainsFunc(keepers, func(k volume.Keeper) bool { return !k.Lost }), err
	}
	return s.volume.EachUse(ctx, isLacking, func(use home.Use) error {
		const problem = "its golden copy is damaged or missing; cfs host list shows on which host"
		s.tally.Found(check.Finding{Volume: s.entry.Name, Path: use.Path, Version: use.Version, Problem: problem})
		return nil
	})
}

// isHurt also notes a file whose top block is gone, unless a host was to keep it.
func (s *survey) isHurt(file content.Ref) (bool, error) {
	if s.blocks.Touches(file) {
		return true, nil
	} else if held, err := s.volume.Blocks.HasBlock(file); held || err != nil {
		return false, err
	} else if keepers, err := s.volume.Custody.Keepers(file); len(keepers) > 0 || err != nil {
		return false, err
	} else if held, err := s.volume.Blocks.HasBlock(file); held || err != nil {
		// Its keeper has just handed it over.
		return false, err
	}
	s.blocks.Lack(file)
	return true, nil
}

func (s *survey) refill(ctx context.Context, strays []content.Ref, from check.Suppliers) error {
	uses := slices.Clone(s.hurt)
	for _, ref := range strays {
		uses = append(uses, home.Use{Content: ref})
	}
	for _, use := range uses {
		sum, err := s.volume.Blocks.SHA1(use.Content)
		if err != nil {
			return err
		} else if err := s.blocks.Refill(ctx, check.File{Volume: s.entry.Name, Path: use.Path, Content: use.Content, SHA1: sum}, from, s.volume.Wants.Mend); err != nil {
			return err
		}
	}
	return s.blocks.RecheckAll()
}

// askClients leaves what has not come wanted, for the hosts that connect later.
func (s *survey) askClients(ctx context.Context, patience time.Duration) error {
	if err := s.volume.Wants.ForgetDamage(ctx, s.blocks.IsBad); err != nil {
		return err
	}
	asked := map[content.Ref]bool{}
	err := awaitHosts(ctx, s.volume, patience, func() (int, error) {
		damage, err := s.volume.Wants.Damage()
		anyMended := false
		for _, ref := range s.blocks.Bad() {
			if err == nil && asked[ref] {
				var awaited bool
				if awaited, err = damage.Has(ref); !awaited && err == nil {
					_, err = s.blocks.Recheck(ref)
					anyMended = anyMended || !s.blocks.IsBad(ref)
				}
			}
		}
		if anyMended && err == nil {
			err = s.blocks.RecheckAll()
		}
		// A recipe that has come may show that pieces are missing too.
		left := s.blocks.Bad()
		fresh := slices.DeleteFunc(slices.Clone(left), func(ref content.Ref) bool { return asked[ref] })
		for _, ref := range fresh {
			asked[ref] = true
		}
		if err == nil && len(fresh) > 0 {
			err = s.volume.Wants.WantAgain(fresh)
			s.site.Announce(s.entry.Number)
		}
		return len(left), err
	})
	if err != nil {
		return err
	}
	// A delta that was mended with its base need not come.
	return s.volume.Wants.ForgetDamage(ctx, func(ref content.Ref) bool { return !asked[ref] || s.blocks.IsBad(ref) })
}

func (s *survey) report(strays []content.Ref) error {
	for _, use := range s.hurt {
		bad, err := s.blocks.Trace(use.Content)
		if err != nil {
			return err
		}
		s.tally.Found(check.Finding{Volume: s.entry.Name, Path: use.Path, Version: use.Version, Problem: check.Describe(use.Content, bad), Repaired: len(bad) == 0})
	}
	if len(strays) > 0 {
		problem := fmt.Sprintf("no file is known to need %s", english.Plural(len(strays), "damaged block", ""))
		mended := !slices.ContainsFunc(strays, s.blocks.IsBad)
		if !mended {
			problem += "; if so, a later cfs gc frees the space"
		}
		s.tally.Found(check.Finding{Volume: s.entry.Name, Problem: problem, Repaired: mended})
	}
	return nil
}
