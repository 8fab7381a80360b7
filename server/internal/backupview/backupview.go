// Package backupview reads the accounts and volumes in a backup where they are, with no store and no server.
// It never writes to the folder of backups.
package backupview

import (
	"context"
	"log/slog"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

// A View is one backup. It is valid while its folder is open.
type View struct {
	Backup   *backup.Backup
	Accounts *accounts.Directory

	folder  *backup.Folder
	records *backup.View
}

// Open reads a backup's records. Understand sees them first, and fails if they are in a format that is not known.
func Open(ctx context.Context, f *backup.Folder, b *backup.Backup, understand func(kv.Store) error) (*View, error) {
	records, err := f.View(ctx, b)
	if err != nil {
		return nil, err
	}
	if err := understand(records); err != nil {
		return nil, err
	}
	v := &View{Backup: b, folder: f, records: records}
	v.Accounts, err = accounts.NewBook(kv.Share(records), slog.New(slog.DiscardHandler)).Recent()
	return v, err
}

// Shrink stores a block as a delta where the server did, so that a restored store needs no more room than that.
func (v *View) Shrink(r backup.Record, block []byte) []byte {
	prefix, _ := accounts.SplitKey(r.Key)
	return home.BlocksIn(v.records, prefix).Shrink(r.Block, block)
}
