// Package audit checks a cache's store, mounted or not, and names by path what
// is damaged in it. It reads the store directly, and so holds no one's lock.
package audit

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/dustin/go-humanize/english"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/va/replica"
)

// An Audit is one check of a cache.
type Audit struct {
	Store *store.Store
	Tally *check.Tally
	// Stuck names pending changes that could not be sent for want of content.
	Stuck []string

	// Repair refills what it can from the suppliers with Save. Then it lets Drop
	// have what is still damaged, unless this host may have the only copy.
	Repair    bool
	Suppliers check.Suppliers
	Save      content.Saver
	Drop      func(content.Ref) error

	blocks *check.Blocks
	golden map[content.Ref]bool
	// replica says that the cache holds a full copy of a volume that has no server.
	replica bool
	// reported has the files that have been named, and spared the blocks that must not be dropped.
	reported map[check.File]bool
	spared   map[content.Ref]bool
}

// BlockKey is where a cache keeps a block.
func BlockKey(ref content.Ref) []byte { return ref.AppendKey(table.Key(table.Blocks)) }

// Run reports to the tally.
func (a *Audit) Run(ctx context.Context) error {
	a.blocks = &check.Blocks{Store: a.Store, Prefix: table.Key(table.Blocks)}
	a.golden, a.reported, a.spared = map[content.Ref]bool{}, map[check.File]bool{}, map[content.Ref]bool{}
	lost, err := a.lost(ctx)
	if err != nil {
		return err
	} else if err := a.blocks.Verify(ctx, a.Tally, lost...); err != nil {
		return err
	}
	for _, step := range []func(context.Context) error{a.pending, a.committed, a.unnamed} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	if err := check.Log(ctx, a.Store.Log, a.Repair, a.Tally); err != nil {
		return err
	}
	a.droppedRecords()
	return errors.Join(a.noteDamage(), a.Store.Sync())
}

// noteDamage is for a mount, now or later, to tell those who count on this cache.
func (a *Audit) noteDamage() error {
	switch bad := a.blocks.Bad(); {
	case len(bad) == 0:
	case a.replica:
		return replica.NoteDamage(a.Store, bad)
	case len(a.golden) > 0:
		return golden.NoteDamage(a.Store, bad)
	}
	return nil
}

// lost returns the blocks that this host must have, and has not.
func (a *Audit) lost(ctx context.Context) (lost []content.Ref, err error) {
	// A promise that has been withdrawn meanwhile needs no blocks.
	require := func(promise []byte, refs ...content.Ref) error {
		for _, ref := range refs {
			held, err := a.Store.Has(BlockKey(ref))
			if err != nil {
				return err
			} else if held {
				continue
			} else if promised, err := a.Store.Has(promise); !promised {
				return err
			}
			lost = append(lost, ref)
		}
		return nil
	}
	errGolden := kv.Each(ctx, a.Store, table.Key(table.Golden), func(key, _ []byte) error {
		file, _ := content.ParseKey(key[1:])
		a.golden[file] = true
		var refs []content.Ref
		for _, p := range content.Changed(file, content.Ref{}, a.load) {
			refs = append(refs, p.Ref)
		}
		return require(key, refs...)
	})
	errPacked := kv.Each(ctx, a.Store, table.Key(table.Packed), func(key, _ []byte) error {
		ref, _ := content.ParseKey(key[1:])
		a.replica = true
		return require(key, ref)
	})
	return lost, errors.Join(errGolden, errPacked)
}

func (a *Audit) load(p content.Piece) ([]byte, error) {
	block, err := a.Store.Get(BlockKey(p.Ref))
	if err == nil && !p.Matches(block) {
		return nil, kv.ErrDamaged
	}
	return block, err
}

// A stake says what depends on a file's copy in the cache.
type stake struct {
	// ifLost follows the problem when no sound copy has been found.
	ifLost string
	only   bool
}

var (
	cached      = stake{"it is fetched again when it is next read", false}
	replicated  = stake{"after a repair the VA brings it again, if another host has it", false}
	unsent      = stake{"the change is pending, and only this host had it; write the file again, or delete it", true}
	keptForHome = stake{"this host keeps the golden copy; include a source that has it, and repair again", true}
)

func (a *Audit) stakeIn(file content.Ref) stake {
	if a.golden[file] {
		return keptForHome
	} else if a.replica {
		return replicated
	}
	return cached
}

// examine reports a file if it has been damaged, once it has been mended as far as it can be.
func (a *Audit) examine(ctx context.Context, file check.File, version uint64, s stake) error {
	known := check.File{Path: file.Path, Content: file.Content}
	if !a.blocks.Touches(file.Content) || a.reported[known] {
		return nil
	} else if a.reported[known] = true; a.Repair {
		// A golden copy needs all that lies under a recipe that comes back.
		a.blocks.Whole = s == keptForHome
		if err := a.blocks.Refill(ctx, file, a.Suppliers, a.Save); err != nil {
			return err
		}
	}
	bad, err := a.blocks.Trace(file.Content)
	for _, p := range bad {
		a.spared[p.Ref] = a.spared[p.Ref] || s.only
	}
	finding := check.Finding{Path: file.Path, Version: version, Problem: check.Describe(file.Content, bad), Repaired: len(bad) == 0}
	if len(bad) > 0 {
		finding.Problem += "; " + s.ifLost
	}
	if err == nil {
		a.Tally.Found(finding)
	}
	return err
}

func (a *Audit) pending(ctx context.Context) error {
	stuck := slices.Clone(a.Stuck)
	err := kv.Each(ctx, a.Store, table.Key(table.Pending), func(key, value []byte) error {
		path, _ := outbox.PathInKey(key)
		ops, err := volume.DecodeOps(value)
		if err != nil || len(ops) != 1 {
			a.Tally.Found(check.Finding{Path: path, Problem: "the record of a pending change is malformed"})
			return nil
		}
		for _, op := range ops[0].Steps() {
			if a.blocks.Touches(op.New.Content) {
				stuck = slices.DeleteFunc(stuck, func(other string) bool { return other == path })
			}
			if err := a.examine(ctx, check.File{Path: path, Content: op.New.Content}, 0, unsent); err != nil {
				return err
			}
		}
		return nil
	})
	for _, path := range stuck {
		a.Tally.Found(check.Finding{Path: path, Problem: "some of its content is missing; " + unsent.ifLost})
	}
	return err
}

func (a *Audit) committed(ctx context.Context) error {
	records, err := mirror.Open(a.Store)
	if err != nil {
		return err
	}
	return kv.Each(ctx, a.Store, table.Key(table.Nodes), func(key, value []byte) error {
		n, err := volume.DecodeNode(value)
		if err != nil || n.ID != volume.IDFromKey(key[1:]) {
			a.Tally.Found(check.Finding{Problem: "the record of node " + volume.IDFromKey(key[1:]).String() + " is malformed; sync, and mount with a new --cache"})
			return nil
		} else if !n.Live() || !a.blocks.Touches(n.Content) {
			return nil
		}
		path, _, err := volume.Path(records, n)
		return cmp.Or(err, a.examine(ctx, check.File{Path: path, Content: n.Content, SHA1: n.SHA1}, 0, a.stakeIn(n.Content)))
	})
}

// unnamed deals with what no record that is here leads to, and drops what can be had again.
func (a *Audit) unnamed(ctx context.Context) error {
	for file := range a.golden {
		if !a.blocks.Traced(file) {
			if err := a.examine(ctx, check.File{Content: file}, 0, keptForHome); err != nil {
				return err
			}
		}
	}
	strays := 0
	for _, ref := range a.blocks.Bad() {
		if !a.blocks.Traced(ref) {
			strays++
		}
		if a.Repair && !a.spared[ref] {
			if err := a.Drop(ref); err != nil {
				return err
			}
		}
	}
	if strays > 0 {
		a.Tally.Found(check.Finding{Problem: english.Plural(strays, "damaged block", "") + " of no file that is cached", Repaired: a.Repair})
	}
	return nil
}

// droppedRecords reports what the store has had to give up since it was opened.
func (a *Audit) droppedRecords() {
	others := 0
	for _, key := range a.Store.Damaged() {
		if path, ok := outbox.PathInKey(key); ok {
			a.Tally.Found(check.Finding{Path: path, Problem: "the record of a pending change was damaged, and the change is lost; make it again"})
		} else if len(key) == 0 || key[0] != table.Blocks {
			others++
		}
	}
	if others > 0 {
		a.Tally.Found(check.Finding{Problem: "records were damaged and have been dropped; a mount gets those that its home has again"})
	}
}
