package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
	"github.com/caravanfs/caravanfs/server/internal/backupview"
)

// Restore writes a backup into a store that is new or empty, for Open to serve. The number zero stands for the
// folder's newest complete backup, or its newest if none is complete. The result says what the store lacks.
//
// Users and keys that a newer backup shows to have ended stay ended. Unless o.TrustUsers is set, all users
// but administrators are suspended.
func Restore(
	ctx context.Context, folder string, number int, dir string, o Options, progress func(backup.Restored),
) (backup.Restored, error) {
	from, err := backup.Open(folder, false)
	if err != nil {
		return backup.Restored{}, err
	}
	defer func() { _ = from.Close() }() // nothing was written
	r := &restoration{from: from, options: o}
	if err := r.choose(ctx, number); err != nil {
		return backup.Restored{}, err
	}
	restored, err := r.into(ctx, dir, progress)
	if err != nil {
		return restored, fmt.Errorf("restoring into %s: %w", cmp.Or(o.Blobs, dir), err)
	}
	restored.PassedOver = []int{}
	if number == 0 {
		restored.PassedOver = r.newer
	}
	restored.Lost, err = r.chosen.Lost(ctx, restored.Missing > 0)
	return restored, err
}

// SelectFromBackup finds files and folders in a backup, for an export that needs no store. The number zero
// stands for the newest. The paths have the form [VOLUME[@SNAPSHOT]/]PATH, and are all of one volume and snapshot.
func SelectFromBackup(ctx context.Context, from *backup.Folder, number int, paths []string) (*backupview.Selection, error) {
	view, err := viewBackup(ctx, from, number)
	if err != nil {
		return nil, err
	}
	return view.Select(paths, DefaultVolume)
}

// A restoration is one call of Restore.
type restoration struct {
	from    *backup.Folder
	options Options
	chosen  *backupview.View
	// newer has the numbers of the backups after the chosen one.
	newer []int
}

// viewBackup takes the number zero for the newest.
func viewBackup(ctx context.Context, from *backup.Folder, number int) (*backupview.View, error) {
	b, err := from.Backup(number)
	if err != nil {
		return nil, err
	}
	return backupview.Open(ctx, from, b, func(records kv.Store) error {
		stored, err := records.Get([]byte(keyFormat))
		if err != nil {
			return fmt.Errorf("backup %d does not say its format: %w; try another --number", b.Number, err)
		}
		return checkFormat(stored)
	})
}

func (r *restoration) choose(ctx context.Context, number int) error {
	if number == 0 {
		preferred, err := r.from.Preferred()
		if err != nil {
			return err
		}
		number = preferred.Number
	}
	numbers, err := r.from.Numbers()
	if err != nil {
		return err
	}
	r.newer = slices.DeleteFunc(numbers, func(other int) bool { return other <= number })
	r.chosen, err = viewBackup(ctx, r.from, number)
	return err
}

func (r *restoration) into(ctx context.Context, dir string, progress func(backup.Restored)) (_ backup.Restored, err error) {
	s, err := unstarted(dir, r.options)
	if err != nil {
		return backup.Restored{}, err
	}
	defer func() { err = errors.Join(err, s.store.Close()) }()
	book := accounts.NewBook(s.store.Shared, s.logger)
	amend := func() error { return r.guardAccounts(ctx, book) }
	target := backup.Target{Store: s.store.Shared, Last: []byte(keyFormat), Amend: amend, Shrink: r.chosen.Shrink}
	restored, err := r.from.Restore(ctx, r.chosen.Backup, target, progress)
	if err != nil {
		return restored, err
	}
	d, err := book.Recent()
	if err != nil {
		return restored, err
	}
	restored.Suspended, restored.Administrators = []string{}, []string{}
	for _, user := range d.Users() {
		if user.Suspended {
			restored.Suspended = append(restored.Suspended, user.Name)
		} else if user.Administrator {
			restored.Administrators = append(restored.Administrators, user.Name)
		}
	}
	return restored, nil
}

// guardAccounts keeps out those who may have been shut out since the backup. It runs before the store can be served.
func (r *restoration) guardAccounts(ctx context.Context, book *accounts.Book) error {
	for _, number := range slices.Backward(r.newer) {
		later, err := viewBackup(ctx, r.from, number)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			// That it cannot be read may be why an older one is being restored.
			continue
		}
		err = book.Update(func(c *accounts.Change, _ kv.Store) error {
			c.EndAsIn(later.Accounts)
			return nil
		})
		if err != nil {
			return err
		}
		break
	}
	if r.options.TrustUsers {
		return nil
	}
	return suspendUsers(book)
}
