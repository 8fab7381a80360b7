package backup

import (
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Backups returns those whose manifests can be read, oldest first, and the error of one that cannot.
// None counts as complete if the folder has since lost a block of it.
func (f *Folder) Backups() (backups []*Backup, err error) {
	numbers, err := f.Numbers()
	if err != nil {
		return nil, err
	}
	var unreadable error
	census := newCensus(f)
	for _, number := range numbers {
		b, err := f.Backup(number)
		if err == nil {
			b.Complete, err = census.isComplete(b)
		}
		if err != nil {
			unreadable = err
			continue
		}
		backups = append(backups, b)
	}
	return backups, unreadable
}

// Preferred returns the newest backup that is still complete, or if none is, the newest.
func (f *Folder) Preferred() (*Backup, error) {
	numbers, err := f.Numbers()
	if err != nil {
		return nil, err
	}
	census := newCensus(f)
	for _, number := range slices.Backward(numbers) {
		b, err := f.Backup(number)
		complete := false
		if err == nil {
			complete, err = census.isComplete(b)
		}
		if complete || err != nil && !errors.Is(err, kv.ErrDamaged) {
			return b, err
		}
	}
	return f.Backup(0)
}

// A census finds out whether the folder still has all of a backup. It reads pages, and no content.
type census struct {
	folder *Folder
	// whole has the pages whose blocks are all there. Backups share most of their pages.
	whole map[content.Ref]bool
}

func newCensus(f *Folder) census { return census{f, map[content.Ref]bool{}} }

func (c census) isComplete(b *Backup) (bool, error) {
	if !b.Complete {
		return false, nil
	}
	for _, run := range runsOf(b.pages) {
		if len(run) == 1 && c.whole[run[0]] {
			continue
		}
		err := c.folder.records(run, func(r Record) error {
			if r.IsBlob() && !c.folder.Has(r.Block) {
				return kv.ErrDamaged
			}
			return nil
		})
		if errors.Is(err, kv.ErrDamaged) {
			return false, nil
		} else if err != nil {
			return false, err
		}
		c.whole[run[0]] = len(run) == 1
	}
	return true, nil
}
