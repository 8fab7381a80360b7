package venus

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/sys/keyfile"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/venus/internal/audit"
	"github.com/caravanfs/caravanfs/venus/internal/backend"
	"github.com/caravanfs/caravanfs/venus/internal/store"
)

// CheckCache is Venus.Check for a cache that is not mounted, and sends no
// pending work. It repairs unless more is nil. That is told the cache's server
// and volume, if it has any, and says where to look after the cache's own sources.
func CheckCache(ctx context.Context, dir string, more func(address, volume string) check.Suppliers, emit func(check.Event) error) (err error) {
	if _, err := os.Stat(filepath.Join(dir, "log")); err != nil {
		return fmt.Errorf("%s is no cache: %w", dir, err)
	}
	s, err := store.Inspect(dir, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.NoteLosses(), s.Close()) }()
	a := audit.Audit{Store: s, Tally: check.NewTally(emit), Repair: more != nil}
	if a.Repair {
		own := lookaside.NewSet(lookaside.Options{StateDir: filepath.Join(dir, sourcesDir), Open: sources.Open})
		defer func() { _ = own.Close() }() // it never fails
		home := s.Setting(backend.SettingHome)
		address, volume, _ := strings.Cut(string(home), "/")
		a.Suppliers = append(check.Suppliers{sources.Supplier(own)}, more(address, volume)...)
		a.Drop = func(ref content.Ref) error { return s.Lose(audit.BlockKey(ref)) }
		a.Save = func(ref content.Ref, block []byte) error {
			var b kv.Batch
			b.PutBlob(audit.BlockKey(ref), block)
			return s.Write(&b)
		}
	}
	if err := a.Run(ctx); err != nil {
		return err
	}
	return a.Tally.Finish()
}

// CheckVA verifies the VA on a device that no mount has connected. The key
// file is the VA's own, or else a user's key to the server that has the volume.
func CheckVA(ctx context.Context, device, keyFile, volume string, repair bool, emit func(check.Event) error) error {
	key, err := keyfile.Load(keyFile, va.ParseKey)
	if user, errUser := rpc.LoadKey(keyFile); errUser == nil {
		key = backend.SealOf(user, volume)
	} else if err != nil {
		return err
	}
	return checkVA(ctx, va.Folders{}, device, key, repair, emit)
}

func checkVA(ctx context.Context, devices va.Devices, device string, key *va.Key, repair bool, emit func(check.Event) error) error {
	t := check.NewTally(emit)
	opened, err := va.Open(ctx, devices, device, key)
	if err == nil {
		var editor va.Editor
		if repair {
			editor = opened.Edit
		}
		err = errors.Join(opened.Check(ctx, editor, t), opened.Close())
	}
	if errors.Is(err, va.ErrDamaged) {
		t.Found(check.Finding{Problem: "the VA cannot be read at all; replace it with cfs va rebuild"})
	} else if err != nil {
		return fmt.Errorf("%s: %w", device, err)
	}
	return t.Finish()
}
