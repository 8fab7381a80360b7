package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/upkeep"
)

// Check verifies a store without serving it, or collecting anything. A repair takes what the suppliers have.
func Check(
	ctx context.Context, dir string, o Options, repair bool, from check.Suppliers, emit func(check.Event) error,
) (err error) {
	// Opening would make what is not there.
	if _, err := os.Stat(filepath.Join(dir, "log")); err != nil && o.Meta == "" {
		return fmt.Errorf("%s is no server's data folder: %w", dir, err)
	}
	s, err := unstarted(dir, o)
	if err != nil {
		return err
	}
	defer func() {
		if err = errors.Join(err, s.store.Close()); err != nil {
			err = fmt.Errorf("%s: %w", dir, err)
		}
	}()
	if started, err := s.store.Has([]byte(keyFormat)); !started || err != nil {
		return cmp.Or(err, notAServer(s.store))
	} else if s.registry, err = openRegistry(s.store.Shared, s.AdminKeyPath(), s.logger); err != nil {
		return err
	}
	var how *upkeep.Repair
	if repair {
		how = &upkeep.Repair{From: from}
	}
	return s.newSite(func(uint32) {}).Check(ctx, how, check.NewTally(emit))
}

// notAServer explains a store that lacks the record of its format.
func notAServer(store kv.Store) error {
	if unfinished, _ := backup.Unfinished(store); unfinished {
		return errors.New("a restore into it was cut off; run the same cfs restore again")
	}
	return errors.New("this is not a server's data folder, or its first record is damaged; choose another --data, or restore it")
}
