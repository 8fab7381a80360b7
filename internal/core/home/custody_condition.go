package home

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A promise stays on record when its host lacks the file, since the copy may yet be repaired or turn up.

func (cu Custody) putPromise(b *kv.Batch, file content.Ref, keeper uint64, c volume.Condition) {
	if c == volume.Sound {
		b.Put(cu.promiseKey(file, keeper), nil)
	} else {
		b.Put(cu.promiseKey(file, keeper), []byte{byte(c)})
	}
}

func conditionOf(value []byte) volume.Condition {
	if len(value) == 0 {
		return volume.Sound
	}
	return volume.Condition(min(value[0], byte(volume.Lacking)))
}

func (cu Custody) eachPromise(visit func(file content.Ref, keeper uint64, c volume.Condition) error) error {
	prefix := cu.key(tablePromises)
	return kv.Each(context.Background(), cu.store, prefix, func(key, value []byte) error {
		file, keeper := parsePromise(key[len(prefix):])
		return visit(file, keeper, conditionOf(value))
	})
}

func (cu Custody) promisesOf(host uint64) (volume.Promises, error) {
	promises := volume.Promises{}
	return promises, cu.eachPromise(func(file content.Ref, keeper uint64, c volume.Condition) error {
		if keeper == host {
			promises[file] = c
		}
		return nil
	})
}

// Promises returns all that a host answers for. A copy that would bring a file back
// counts as doubted, so that the host reads it, and then calls Keep.
func (cu Custody) Promises(k volume.Keeper) (volume.Promises, error) {
	promises, err := cu.promisesOf(k.ID)
	if err != nil {
		return nil, err
	}
	awaited, err := cu.awaited()
	if err != nil {
		return nil, err
	}
	for file, c := range promises {
		if c == volume.Sound && awaited[file] {
			promises[file] = volume.Doubted
		}
	}
	// A host passes on what it has promised, so another user must not be able to promise in its name.
	_, err = cu.recognise(k)
	return promises, err
}

// LackingAt returns the files that a host has promised, and has said that it lacks.
func (cu Custody) LackingAt(host uint64) (files []content.Ref, err error) {
	promises, err := cu.promisesOf(host)
	for file, c := range promises {
		if c == volume.Lacking {
			files = append(files, file)
		}
	}
	return files, err
}

// Inquire asks the other hosts that keep some files to read their copies, and says which files have
// such a host. Until a host has answered with Keep, no other is freed on the strength of its copy.
func (cu Custody) Inquire(k volume.Keeper, files []content.Ref) (asked []bool, err error) {
	asked = make([]bool, len(files))
	return asked, cu.log.durably(func(s *section, b *kv.Batch) error {
		for i, file := range files {
			keepers, err := s.custody().Keepers(file)
			if err != nil {
				return err
			}
			for _, other := range keepers {
				if other.ID != k.ID && other.Counts() {
					s.custody().putPromise(b, file, other.ID, volume.Doubted)
					asked[i] = true
				}
			}
		}
		if len(b.Changes) == 0 {
			return nil
		}
		notice, err := s.custody().Notice()
		notice.Inquiry = volume.Random()
		s.custody().putNotice(b, notice)
		return err
	})
}
