package backup

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/dustin/go-humanize/english"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Check reads every block, and makes sure that each backup has all that it
// names. A repair drops what is damaged, so that the next backup fetches it again.
func (f *Folder) Check(ctx context.Context, repair bool, t *check.Tally) error {
	if _, err := readOwner(f.dir); err != nil {
		t.Found(check.Finding{Problem: ownerFile + " is damaged; restoring does not need it, but take new backups to another folder"})
	}
	var flawed []string
	bad := map[content.Ref]bool{}
	for _, name := range slices.Clone(f.packs.names) {
		damaged, intact, err := f.checkPack(ctx, name, t)
		if err != nil {
			return err
		} else if !intact || len(damaged) > 0 {
			flawed = append(flawed, name)
		}
		for _, ref := range damaged {
			if _, err := f.Block(ref); err != nil {
				bad[ref] = true
			}
		}
	}
	if repair {
		if err := f.packs.repack(ctx, flawed, func(content.Ref) bool { return true }); err != nil {
			return err
		}
	}
	for _, name := range flawed {
		t.Found(check.Finding{Problem: path.Join(packsDir, name) + " is damaged", Repaired: repair})
	}
	numbers, err := f.Numbers()
	for i := 0; i < len(numbers) && err == nil; i++ {
		err = f.checkBackup(ctx, numbers[i], bad, t)
	}
	return err
}

// Supply is a check.Supplier.
func (f *Folder) Supply(_ context.Context, need check.Need) []byte {
	block, _ := f.Block(need.Block.Ref)
	return block
}

func (f *Folder) checkPack(ctx context.Context, name string, t *check.Tally) (damaged []content.Ref, intact bool, err error) {
	entries, intact, err := f.packs.list(name)
	for i := 0; i < len(entries) && err == nil; i++ {
		intact = intact && entries[i].hasHead(f.packs.reading)
		if _, err = entries[i].read(f.packs.reading); errors.Is(err, kv.ErrDamaged) {
			damaged, err = append(damaged, entries[i].Ref), nil
		}
		t.Add(check.Counts{Blocks: 1, Bytes: int64(entries[i].BlockSize())})
		err = errors.Join(err, context.Cause(ctx))
	}
	return damaged, intact, err
}

func (f *Folder) checkBackup(ctx context.Context, number int, bad map[content.Ref]bool, t *check.Tally) error {
	lacking := 0
	b, err := f.Backup(number)
	if err == nil {
		err = f.Records(b, func(r Record) error {
			if !r.IsBlob() {
				t.Add(check.Counts{Records: 1})
			} else if bad[r.Block] || !f.packs.has(r.Block) {
				lacking++
			}
			return context.Cause(ctx)
		})
	}
	if errors.Is(err, kv.ErrDamaged) {
		t.Found(check.Finding{Problem: fmt.Sprintf("backup %d cannot be restored, since its records are damaged; take a new one", number)})
		return nil
	} else if err == nil && lacking > 0 {
		t.Found(check.Finding{Problem: fmt.Sprintf("backup %d lacks %s; after a repair, cfs backup fetches again what the server still has", number, english.Plural(lacking, "block", ""))})
	}
	return err
}
