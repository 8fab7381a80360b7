package backup

import (
	"cmp"
	"context"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/check"
)

const (
	// rota is the number of backups in a row that between them read every pack.
	rota = 16
	// leastShare is how many bytes of blocks a backup reads at least, so that it reads all of a small folder.
	leastShare = 256 << 20
)

// Verification counts what has been read again since the folder was opened.
type Verification struct {
	Verified int64 `json:"verified_bytes"`
	// Rotten counts the blocks of which the folder turned out to have no sound copy.
	Rotten int `json:"rotten_blocks"`
}

// PrepareToPrune reads every pack if the next backup will let Prune remove any. Prune would read them too,
// but by then that backup could no longer fetch what is damaged.
func (f *Folder) PrepareToPrune(ctx context.Context, keep int, progress func(Verification)) error {
	numbers, err := f.Numbers()
	if err != nil || len(numbers) < keep {
		return err
	}
	return f.verifyAll(ctx, progress)
}

func (f *Folder) verifyAll(ctx context.Context, progress func(Verification)) error {
	return f.verify(ctx, func(string) bool { return true }, slices.Clone(f.packs.names), progress)
}

// verifyShare reads the packs whose turn it is with the next backup, and those that are known to be damaged.
func (f *Folder) verifyShare(ctx context.Context, progress func(Verification)) error {
	next, err := f.nextNumber()
	if err != nil {
		return err
	}
	// wait is the number of backups until a pack's turn.
	wait := func(name string) uint32 { return (crc32.ChecksumIEEE([]byte(name)) - uint32(next)) % rota }
	names := slices.Clone(f.packs.names)
	slices.SortFunc(names, func(a, b string) int { return cmp.Compare(wait(a), wait(b)) })
	due := func(name string) bool { return wait(name) == 0 || f.packs.torn[name] || f.read.Verified < f.leastShare }
	return f.verify(ctx, due, names, progress)
}

// verify reads each due pack that it has not read before. Afterwards the folder lacks the blocks that were damaged.
func (f *Folder) verify(ctx context.Context, due func(string) bool, names []string, tell func(Verification)) error {
	before := f.read.Verified
	tally := check.NewTally(func(e check.Event) error {
		f.read.Verified = before + e.Bytes
		tell(f.read)
		return nil
	})
	var (
		found  []content.Ref
		flawed []string
	)
	for _, name := range names {
		if f.packs.verified[name] || !due(name) {
			continue
		}
		damaged, _, err := f.checkPack(ctx, name, tally)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			return fmt.Errorf("%w; check the disk of %s, or back up to another", err, f.dir)
		}
		_ = tally.Finish() // its function above never fails
		f.packs.verified[name] = true
		found = append(found, damaged...)
		// A torn pack is left to a repair, since it may hold more than can be listed.
		// Its damaged blocks are not in use.
		if len(damaged) > 0 && !f.packs.torn[name] {
			flawed = append(flawed, name)
		}
	}
	if err := f.packs.repack(ctx, flawed, func(content.Ref) bool { return true }); err != nil {
		return err
	}
	for _, ref := range found {
		if !f.packs.has(ref) {
			f.read.Rotten++
		}
	}
	return nil
}
