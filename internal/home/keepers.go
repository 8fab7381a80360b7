package home

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/internal/wire"
)

// A record may name content that the home has no block of, if a host has
// promised to keep all of it. These tables hold the promises.
const (
	tableKept    = 'k' // ref, keeper → nothing
	tableKeepers = 'K' // keeper → name, user, lost
)

const keeperIDSize = 8

// ErrOthersHost says that a call spoke for a host of another user.
var ErrOthersHost = errors.New("the host keeps golden copies for another user")

func (v *Volume) keeperKey(id uint64) []byte {
	return binary.BigEndian.AppendUint64(v.key(tableKeepers), id)
}

func (v *Volume) keptKey(file content.Ref, id uint64) []byte {
	return binary.BigEndian.AppendUint64(file.AppendKey(v.key(tableKept)), id)
}

// parseKept splits a key of the table, without its prefix.
func parseKept(key []byte) (file content.Ref, keeper uint64) {
	cut := len(key) - keeperIDSize
	file, _ = content.ParseKey(key[:cut])
	return file, binary.BigEndian.Uint64(key[cut:])
}

func (v *Volume) putKeeper(b *kv.Batch, k volume.Keeper) {
	var w wire.Writer
	w.Text(k.Name)
	w.Text(k.User)
	w.Bool(k.Lost)
	b.Put(v.keeperKey(k.ID), w.Buf)
}

// Keeper returns a host's record, without its counts, or kv.ErrNotFound.
func (v *Volume) Keeper(id uint64) (volume.Keeper, error) {
	value, err := v.store.Get(v.keeperKey(id))
	if err != nil {
		return volume.Keeper{}, err
	}
	r := wire.NewReader(value)
	k := volume.Keeper{ID: id, Name: r.Text(len(value)), User: r.Text(len(value)), Lost: r.Bool()}
	return k, r.Close()
}

// recognise fails if the host has made promises as another user's.
func (v *Volume) recognise(k volume.Keeper) (known volume.Keeper, err error) {
	if known, err = v.Keeper(k.ID); errors.Is(err, kv.ErrNotFound) {
		return known, nil
	} else if err != nil || known.User == k.User {
		return known, err
	}
	return known, v.EachKept(func(_ content.Ref, keeper uint64) error {
		if keeper != k.ID {
			return nil
		}
		return fmt.Errorf("%w: mount its cache with a key of %q, and run cfs host retire", ErrOthersHost, known.User)
	})
}

// Keepers returns the hosts that have a golden copy of a file, lost ones included.
func (v *Volume) Keepers(file content.Ref) (keepers []volume.Keeper, err error) {
	var ids []uint64
	prefix := file.AppendKey(v.key(tableKept))
	err = v.store.Scan(prefix, kv.End(prefix), func(key, _ []byte) bool {
		ids = append(ids, binary.BigEndian.Uint64(key[len(key)-keeperIDSize:]))
		return true
	})
	keepers = make([]volume.Keeper, len(ids))
	for i := 0; i < len(ids) && err == nil; i++ {
		keepers[i], err = v.Keeper(ids[i])
	}
	return keepers, err
}

// Available reports whether the home, or a host that is not lost, has all of a file.
func (v *Volume) Available(file content.Ref) (bool, error) { return v.availableWithout(0, file) }

func (v *Volume) availableWithout(host uint64, file content.Ref) (bool, error) {
	if held, err := v.HasBlock(file); held || err != nil {
		return held, err
	}
	keepers, err := v.Keepers(file)
	return slices.ContainsFunc(keepers, func(k volume.Keeper) bool { return !k.Lost && k.ID != host }), err
}

// EachKept visits every golden copy in the order of its content. Visit may use the volume.
func (v *Volume) EachKept(visit func(file content.Ref, keeper uint64) error) error {
	return v.eachKey(tableKept, func(key []byte) error { return visit(parseKept(key)) })
}

// eachKey passes on a table's keys without their prefix, and holds no scan open meanwhile.
func (v *Volume) eachKey(table byte, visit func(key []byte) error) error {
	const page = 4096
	prefix := v.key(table)
	for from := prefix; ; {
		var keys [][]byte
		err := v.store.Scan(from, kv.End(prefix), func(key, _ []byte) bool {
			keys = append(keys, slices.Clone(key))
			return len(keys) < page
		})
		for i := 0; i < len(keys) && err == nil; i++ {
			err = visit(keys[i][len(prefix):])
		}
		if len(keys) < page || err != nil {
			return err
		}
		from = append(keys[page-1], 0)
	}
}

// AllKeepers returns the hosts that have any golden copy, with their counts, by name.
func (v *Volume) AllKeepers() (keepers []volume.Keeper, err error) {
	places := map[uint64]int{}
	err = v.EachKept(func(file content.Ref, id uint64) error {
		if _, seen := places[id]; !seen {
			k, err := v.Keeper(id)
			if err != nil {
				return err
			}
			places[id], keepers = len(keepers), append(keepers, k)
		}
		k := &keepers[places[id]]
		k.Files, k.Bytes = k.Files+1, k.Bytes+file.Size
		return nil
	})
	slices.SortFunc(keepers, func(a, b volume.Keeper) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID)) })
	return keepers, err
}

// CommitKept is Commit for a host that promises to keep some of the operations'
// content. A shared volume takes no such promise. It also counts the conflicts that it made.
func (v *Volume) CommitKept(ops []*volume.Op, k volume.Keeper, files []content.Ref) (end volume.Position, conflicts int, err error) {
	notice, err := v.Notice()
	if err != nil {
		return end, 0, err
	}
	offered := map[content.Ref]bool{}
	for _, file := range files {
		offered[file] = notice.Policy != volume.Shared
	}
	var promises kv.Batch
	end, err = v.CommitVia(ops, func(file content.Ref) (bool, error) {
		if !offered[file] {
			return v.Available(file)
		}
		held, err := v.HasBlock(file)
		if !held {
			promises.Put(v.keptKey(file, k.ID), nil)
		}
		return true, err
	}, func(step volume.Step) error {
		for _, r := range step.Results {
			if r.Outcome == volume.Conflicted {
				conflicts++
			}
		}
		// The promises go before the first entry that may rest on them.
		defer func() { promises = kv.Batch{} }()
		return v.writePromises(&promises, k)
	})
	return end, conflicts, err
}

func (v *Volume) writePromises(b *kv.Batch, k volume.Keeper) error {
	if len(b.Changes) == 0 {
		return nil
	} else if _, err := v.recognise(k); err != nil {
		return err
	}
	v.putKeeper(b, k)
	return v.store.Write(b)
}

// durably makes a change while no commit, collection or other such change runs.
func (v *Volume) durably(change func(*kv.Batch) error) error {
	_, err := v.extend(func() error {
		var b kv.Batch
		if err := change(&b); err != nil || len(b.Changes) == 0 {
			return err
		}
		return v.store.Write(&b)
	})
	return err
}

// Keep takes a host's promise for those of some files that another host keeps already.
func (v *Volume) Keep(k volume.Keeper, files []content.Ref) error {
	return v.durably(func(b *kv.Batch) error {
		for _, file := range files {
			if others, err := v.Keepers(file); err != nil {
				return err
			} else if len(others) > 0 {
				b.Put(v.keptKey(file, k.ID), nil)
			}
		}
		v.putKeeper(b, k)
		_, err := v.recognise(k)
		return err
	})
}

// Release frees a host of the files that the home has or does not need, and says which it is
// free of. A host that is leaving is also freed of those that another keeps.
func (v *Volume) Release(k volume.Keeper, files []content.Ref, leaving bool) (free []bool, err error) {
	free = make([]bool, len(files))
	return free, v.durably(func(b *kv.Batch) error {
		_, err := v.recognise(k)
		for i := 0; i < len(files) && err == nil; i++ {
			free[i], err = v.release(b, k, files[i], leaving)
		}
		return err
	})
}

func (v *Volume) release(b *kv.Batch, k volume.Keeper, file content.Ref, leaving bool) (free bool, err error) {
	keepers, errKeepers := v.Keepers(file)
	held, errHeld := v.HasBlock(file)
	if err := cmp.Or(errKeepers, errHeld); err != nil {
		return false, err
	}
	promised := slices.ContainsFunc(keepers, func(other volume.Keeper) bool { return other.ID == k.ID })
	taken := slices.ContainsFunc(keepers, func(other volume.Keeper) bool { return other.ID != k.ID && !other.Lost })
	switch free = held || len(keepers) == 0 || leaving && taken; {
	case free && promised:
		b.Delete(v.keptKey(file, k.ID))
	case !free && !promised:
		// After a restore, the promises on record may be those of hosts that have gone since.
		b.Put(v.keptKey(file, k.ID), nil)
		v.putKeeper(b, k)
	}
	return free, nil
}

// Welcome makes the copies of a host count again, if it had been given up.
func (v *Volume) Welcome(k volume.Keeper) error {
	if known, err := v.recognise(k); !known.Lost || err != nil {
		return err
	}
	return v.durably(func(b *kv.Batch) error {
		v.putKeeper(b, k)
		return nil
	})
}
