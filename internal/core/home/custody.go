package home

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Custody knows which hosts keep the content that the home lacks. A record may name
// content that the home has no block of, if a keeper has promised to hold all of it.
type Custody struct{ part }

const keeperIDSize = 8

// ErrOthersHost says that a call spoke for a host of another user.
var ErrOthersHost = errors.New("the host keeps golden copies for another user")

func (cu Custody) keeperKey(id uint64) []byte {
	return binary.BigEndian.AppendUint64(cu.key(tableKeepers), id)
}

func (cu Custody) promiseKey(file content.Ref, id uint64) []byte {
	return binary.BigEndian.AppendUint64(file.AppendKey(cu.key(tablePromises)), id)
}

// parsePromise splits a key of the table, without its prefix.
func parsePromise(key []byte) (file content.Ref, keeper uint64) {
	cut := len(key) - keeperIDSize
	file, _ = content.ParseKey(key[:cut])
	return file, binary.BigEndian.Uint64(key[cut:])
}

func (cu Custody) putKeeper(b *kv.Batch, k volume.Keeper) {
	var w wire.Writer
	w.Text(k.Name)
	w.Text(k.User)
	w.Bool(k.Lost)
	b.Put(cu.keeperKey(k.ID), w.Buf)
}

// Keeper returns a host's record, without its counts, or kv.ErrNotFound.
func (cu Custody) Keeper(id uint64) (volume.Keeper, error) {
	if id == nobody.ID {
		return nobody, nil
	}
	value, err := cu.store.Get(cu.keeperKey(id))
	if err != nil {
		return volume.Keeper{}, err
	}
	r := wire.NewReader(value)
	k := volume.Keeper{ID: id, Name: r.Text(len(value)), User: r.Text(len(value)), Lost: r.Bool()}
	return k, r.Close()
}

// recognise fails if the host has made promises as another user's.
func (cu Custody) recognise(k volume.Keeper) (known volume.Keeper, err error) {
	if known, err = cu.Keeper(k.ID); errors.Is(err, kv.ErrNotFound) {
		return known, nil
	} else if err != nil || known.User == k.User {
		return known, err
	}
	return known, cu.EachPromise(func(_ content.Ref, keeper uint64) error {
		if keeper != k.ID {
			return nil
		}
		return fmt.Errorf("%w: mount its cache with a key of %q, and run cfs host retire", ErrOthersHost, known.User)
	})
}

// Keepers returns the hosts that have promised to keep a file, whether or not they count.
func (cu Custody) Keepers(file content.Ref) (keepers []volume.Keeper, err error) {
	prefix := file.AppendKey(cu.key(tablePromises))
	err = cu.store.Scan(prefix, kv.End(prefix), func(key, value []byte) bool {
		id := binary.BigEndian.Uint64(key[len(key)-keeperIDSize:])
		keepers = append(keepers, volume.Keeper{ID: id, Condition: conditionOf(value)})
		return true
	})
	for i := 0; i < len(keepers) && err == nil; i++ {
		promise := keepers[i]
		keepers[i], err = cu.Keeper(promise.ID)
		keepers[i].Condition = promise.Condition
	}
	return keepers, err
}

// Available reports whether the home, or a host that counts, has all of a file.
func (cu Custody) Available(file content.Ref) (bool, error) { return cu.availableWithout(0, file) }

// available is Available for each file.
func (cu Custody) available(files []content.Ref) ([]bool, error) {
	can, err := cu.blocks().Holds(files)
	for i := 0; i < len(files) && err == nil; i++ {
		if !can[i] {
			can[i], err = cu.Available(files[i])
		}
	}
	return can, err
}

func (cu Custody) availableWithout(host uint64, file content.Ref) (bool, error) {
	if held, err := cu.blocks().HasBlock(file); held || err != nil {
		return held, err
	}
	keepers, err := cu.Keepers(file)
	return slices.ContainsFunc(keepers, func(k volume.Keeper) bool { return k.Counts() && k.ID != host }), err
}

// EachPromise visits every golden copy in the order of its content. Visit may use the volume.
func (cu Custody) EachPromise(visit func(file content.Ref, keeper uint64) error) error {
	return cu.eachPromise(func(file content.Ref, keeper uint64, _ volume.Condition) error { return visit(file, keeper) })
}

// AllKeepers returns the hosts that have any golden copy, with their counts, by name.
func (cu Custody) AllKeepers() (keepers []volume.Keeper, err error) {
	places := map[uint64]int{}
	err = cu.eachPromise(func(file content.Ref, id uint64, c volume.Condition) error {
		if id == nobody.ID {
			return nil
		}
		if _, seen := places[id]; !seen {
			k, err := cu.Keeper(id)
			if err != nil {
				return err
			}
			places[id], keepers = len(keepers), append(keepers, k)
		}
		k := &keepers[places[id]]
		k.Files, k.Bytes = k.Files+1, k.Bytes+file.Size
		if c == volume.Lacking {
			k.Lacking++
		}
		return nil
	})
	slices.SortFunc(keepers, func(a, b volume.Keeper) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID)) })
	return keepers, err
}

// CommitKept is Commit for a host that promises to keep some of the operations'
// content. It also counts the conflicts that it made.
func (cu Custody) CommitKept(
	ops []*volume.Op, k volume.Keeper, files []content.Ref,
) (end volume.Position, conflicts int, err error) {
	offered := map[content.Ref]bool{}
	for _, file := range files {
		offered[file] = true
	}
	var promises kv.Batch
	end, err = cu.log.commitWhatFits(ops, func(s *section, named []content.Ref) ([]bool, error) {
		promises = kv.Batch{}
		held, err := s.blocks().Holds(named)
		for i := 0; i < len(named) && err == nil; i++ {
			if !held[i] && offered[named[i]] {
				held[i] = true
				s.custody().putPromise(&promises, named[i], k.ID, volume.Sound)
			} else if !held[i] {
				held[i], err = s.custody().Available(named[i])
			}
		}
		return held, err
	}, func(s *section, step *volume.Step, _ []*volume.Op) error {
		for _, r := range step.Results {
			if r.Outcome == volume.Conflicted {
				conflicts++
			}
		}
		// The promises go before the first entry that may rest on them.
		defer func() { promises = kv.Batch{} }()
		if removesAny(ops) {
			promises.Need = kv.Removal
		}
		return s.custody().writePromises(&promises, k)
	})
	return end, conflicts, err
}

func (cu Custody) writePromises(b *kv.Batch, k volume.Keeper) error {
	if len(b.Changes) == 0 {
		return nil
	} else if _, err := cu.recognise(k); err != nil {
		return err
	}
	cu.putKeeper(b, k)
	return cu.store.Write(b)
}

// Keep notes the condition of a host's copies of those files that some host keeps already.
// A sound copy brings back the files that went back for want of it.
func (cu Custody) Keep(k volume.Keeper, files []content.Ref, c volume.Condition) error {
	err := cu.log.durably(func(s *section, b *kv.Batch) error {
		for _, file := range files {
			if others, err := s.custody().Keepers(file); err != nil {
				return err
			} else if len(others) > 0 {
				s.custody().putPromise(b, file, k.ID, c)
			}
		}
		s.custody().putKeeper(b, k)
		_, err := s.custody().recognise(k)
		return err
	})
	if err != nil {
		return err
	}
	return cu.bringBack(k, files)
}

// Release frees a host of the files that the home has or does not need, and says which it is
// free of. A host that is leaving is also freed of those that another keeps,
// unless that copy is in doubt.
func (cu Custody) Release(k volume.Keeper, files []content.Ref, leaving bool) (free []bool, err error) {
	// A host that has been freed would never speak of the files again.
	if err := cu.bringBack(k, files); err != nil {
		return nil, err
	}
	free = make([]bool, len(files))
	return free, cu.log.durably(func(s *section, b *kv.Batch) error {
		_, err := s.custody().recognise(k)
		for i := 0; i < len(files) && err == nil; i++ {
			free[i], err = s.custody().release(b, k, files[i], leaving)
		}
		return err
	})
}

func (cu Custody) release(b *kv.Batch, k volume.Keeper, file content.Ref, leaving bool) (free bool, err error) {
	keepers, errKeepers := cu.Keepers(file)
	held, errHeld := cu.blocks().HasBlock(file)
	if err := cmp.Or(errKeepers, errHeld); err != nil {
		return false, err
	}
	promised := slices.ContainsFunc(keepers, func(other volume.Keeper) bool { return other.ID == k.ID })
	taken := slices.ContainsFunc(keepers, func(other volume.Keeper) bool {
		return other.ID != k.ID && !other.Lost && other.Condition == volume.Sound
	})
	waived := !promised && slices.ContainsFunc(keepers, func(other volume.Keeper) bool { return other.ID == nobody.ID })
	switch free = held || len(keepers) == 0 || waived || leaving && taken; {
	case free && promised:
		b.Delete(cu.promiseKey(file, k.ID))
	case !free && !promised:
		// After a restore, the promises on record may be those of hosts that have gone since.
		cu.putPromise(b, file, k.ID, volume.Sound)
		cu.putKeeper(b, k)
	}
	return free, nil
}

// Welcome makes the copies of a host count again, if it had been given up.
// It returns the record that the host had, which is zero if it has never promised anything.
func (cu Custody) Welcome(k volume.Keeper) (was volume.Keeper, err error) {
	was, err = cu.recognise(k)
	if !was.Lost || err != nil {
		return was, err
	}
	return was, cu.log.durably(func(s *section, b *kv.Batch) error {
		s.custody().putKeeper(b, k)
		return nil
	})
}
