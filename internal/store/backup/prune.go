package backup

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// Prune removes the backups before the newest so many complete ones, and frees
// what only they needed. It returns how many it has removed. A backup counts as
// complete only once all its blocks have been read, or written, since the folder was opened.
func (f *Folder) Prune(ctx context.Context, keep int) (removed int, err error) {
	numbers, err := f.Numbers()
	if err == nil && len(numbers) > keep {
		err = f.verifyAll(ctx, func(Verification) {})
	}
	if err != nil {
		return 0, err
	}
	census := newCensus(f)
	needed := map[content.Ref]bool{}
	for ; len(numbers) > 0 && keep > 0; numbers = numbers[:len(numbers)-1] {
		b, err := f.Backup(numbers[len(numbers)-1])
		if err == nil {
			err = f.mark(ctx, b, needed)
		}
		if err == nil {
			b.Complete, err = census.isComplete(b)
		}
		if err != nil {
			return 0, fmt.Errorf("no backup was removed, since backup %d cannot be read: %w", numbers[len(numbers)-1], err)
		} else if b.Complete {
			keep--
		}
	}
	for _, number := range numbers {
		if err := os.Remove(f.manifestPath(number)); err != nil {
			return removed, err
		}
		removed++
	}
	// A backup that came back after a power cut would lack its blocks.
	syncDir(filepath.Join(f.dir, manifestsDir))
	return removed, f.sweep(ctx, needed)
}

func (f *Folder) mark(ctx context.Context, b *Backup, needed map[content.Ref]bool) error {
	for _, page := range b.pages {
		needed[page] = true
	}
	return f.Records(b, func(r Record) error {
		if r.IsBlob() {
			needed[r.Block] = true
		}
		return context.Cause(ctx)
	})
}

// sweep repacks the packs of which a quarter or more is not needed.
func (f *Folder) sweep(ctx context.Context, needed map[content.Ref]bool) error {
	var sparse []string
	for _, name := range slices.Clone(f.packs.names) {
		entries, intact, err := f.packs.list(name)
		if err != nil {
			return err
		}
		var all, dead int64
		for _, e := range entries {
			if all += headSize + int64(e.length); !needed[e.Ref] {
				dead += headSize + int64(e.length)
			}
		}
		// One that cannot be listed in full is left to a repair.
		if intact && 4*dead >= all {
			sparse = append(sparse, name)
		}
	}
	return f.packs.repack(ctx, sparse, func(ref content.Ref) bool { return needed[ref] })
}
