package va

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
)

// checkpointEvery bounds what must be read after a VA was pulled out.
const checkpointEvery = 16 << 20

var (
	// Neither fails with these options.
	packer = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(2), zstd.WithEncoderCRC(false), zstd.WithWindowSize(1<<20))
		return e
	})
	unpacker = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(2), zstd.WithDecoderMaxMemory(256<<20))
		return d
	})
)

// A vault is a segment log whose keys and values are sealed. Each value is
// bound to its name and to this VA, so none can stand in for another.
type vault struct {
	guard  *guard
	log    *seglog.Log
	size   int64
	names  cipher.Block
	values cipher.AEAD
	// capacity is the size, or less if other files have taken the room.
	capacity atomic.Int64
	// unchecked counts the bytes written since the last checkpoint.
	unchecked atomic.Int64
}

func openVault(g *guard, key *Key, h header) (*vault, error) {
	v := &vault{guard: g, size: h.size()}
	h = h.as(1)
	// None of these fails with keys of 32 bytes.
	v.names, _ = aes.NewCipher(key.derive("names", h[:]))
	values, _ := aes.NewCipher(key.derive("values", h[:]))
	v.values, _ = cipher.NewGCMWithRandomNonce(values)
	var err error
	if v.log, err = seglog.Open(g, seglog.Options{SegmentSize: v.segmentSize()}); err != nil {
		return nil, v.explain(err)
	}
	if len(v.log.Damaged()) > 0 {
		err = v.explain(kv.ErrDamaged)
		_ = v.log.Close()
		return nil, err
	}
	// If the medium has gone, the next call says so.
	_, _ = v.room()
	return v, nil
}

// segmentSize is small enough that cleaning works on a VA that is nearly full.
func (v *vault) segmentSize() int64 { return min(max(v.size/256, 128<<10), 64<<20) }

// slack is the room that packs leave for the log, the index and the cleaner.
func (v *vault) slack() int64 { return max(v.capacity.Load()/100, 384<<10) }

// used counts the log's reserve and checkpoints too.
func (v *vault) used() int64 { return v.log.Usage().Disk + min(2*v.segmentSize(), 4<<20) + 32<<10 }

func (v *vault) room() (int64, error) {
	free, err := v.guard.free()
	used := v.used()
	if err == nil {
		v.capacity.Store(min(v.size, used+free))
	}
	return min(v.size-used, free), err
}

// explain gives the error that callers should see. All but a lack of room end the VA's use.
func (v *vault) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case disk.IsFull(err):
		return ErrFull
	case errors.Is(err, seglog.ErrNewer):
		err = fmt.Errorf("%w: %w", ErrRefused, err)
	case errors.Is(err, kv.ErrDamaged) || errors.Is(err, kv.ErrNotFound):
		// To the log, a medium that has just gone can look damaged.
		_, _ = v.guard.free()
		err = ErrDamaged
	}
	v.guard.fail(err)
	return context.Cause(v.guard.alive)
}

func (v *vault) key(name Name) []byte {
	key := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(name.Stream)), name.Number)
	v.names.Encrypt(key, key)
	return key
}

func (v *vault) seal(key, value []byte) []byte {
	packed := packer().EncodeAll(value, make([]byte, 0, len(value)+256))
	return v.values.Seal(packed[:0], nil, packed, key)
}

// put stores a value if that leaves some bytes of room. A sweep keeps its bases for as long as the value.
func (v *vault) put(name Name, value []byte, leave int64, bases ...Name) error {
	key := v.key(name)
	sealed := v.seal(key, value)
	if room, err := v.room(); err != nil {
		return err
	} else if room-int64(len(sealed)) < leave {
		return ErrFull
	}
	var b kv.Batch
	b.PutBlob(key, sealed)
	for _, base := range bases {
		b.PutBlob(slices.Concat(key, v.key(base)), nil)
	}
	v.unchecked.Add(int64(len(sealed)))
	return v.explain(v.log.Write(&b))
}

// commit replaces the root, and makes it and all before it durable.
func (v *vault) commit(root []byte) error {
	var b kv.Batch
	key := v.key(Name{})
	b.Put(key, v.seal(key, root))
	// With a deletion, the batch may use the log's reserve on a full medium.
	b.Delete(v.key(Name{Number: 1}))
	err := v.log.Write(&b)
	if err == nil {
		err = v.log.Sync()
	}
	if err == nil && v.unchecked.Add(int64(len(root))) > checkpointEvery {
		v.unchecked.Store(0)
		err = v.log.Checkpoint()
	}
	if err == nil {
		// Files that were deleted under us take writes without complaint.
		_, err = v.guard.free()
	}
	if disk.IsFull(err) {
		err = errors.New("the VA's device has no room at all; delete something else from it")
	}
	return v.explain(err)
}

// get reads a value that must be there.
func (v *vault) get(name Name) ([]byte, error) {
	value, err := v.read(name)
	return value, v.explain(err)
}

// read is get for a check: its errors are the log's, and do not end the VA's use.
func (v *vault) read(name Name) ([]byte, error) {
	key := v.key(name)
	sealed, err := v.log.Get(key)
	if err != nil {
		return nil, err
	}
	value, err := v.values.Open(sealed[:0], nil, sealed, key)
	if err == nil {
		value, err = unpacker().DecodeAll(value, nil)
	}
	if err != nil {
		return nil, kv.ErrDamaged
	}
	return value, nil
}

// nameOf reverses key.
func (v *vault) nameOf(key []byte) (Name, bool) {
	var plain [aes.BlockSize]byte
	if len(key) != len(plain) {
		return Name{}, false
	}
	v.names.Decrypt(plain[:], key)
	return Name{Stream(binary.BigEndian.Uint64(plain[:])), binary.BigEndian.Uint64(plain[8:])}, true
}

func (v *vault) list() (names []Name, err error) {
	err = v.log.Scan(nil, nil, func(key, _ []byte) bool {
		if name, ok := v.nameOf(key); ok {
			names = append(names, name)
		}
		return true
	})
	return names, v.explain(err)
}

// sweep deletes the values that are not wanted, unless one that stays rests on them.
func (v *vault) sweep(wanted func(Name) bool) error {
	var (
		spare [][]byte
		// needed grows to all the bases of what is wanted, and bases has those of the rest.
		needed []Name
		bases  = map[Name][]Name{}
	)
	err := v.log.Scan(nil, nil, func(key, _ []byte) bool {
		cut := min(len(key), aes.BlockSize)
		name, named := v.nameOf(key[:cut])
		base, rests := v.nameOf(key[cut:])
		switch {
		case !named || !wanted(name):
			spare = append(spare, slices.Clone(key))
			if rests {
				bases[name] = append(bases[name], base)
			}
		case rests:
			needed = append(needed, base)
		}
		return true
	})
	kept := map[string]bool{}
	for i := 0; i < len(needed); i++ {
		name := needed[i]
		kept[string(v.key(name))], needed = true, append(needed, bases[name]...)
		delete(bases, name)
	}
	var b kv.Batch
	for _, key := range spare {
		if !kept[string(key[:min(len(key), aes.BlockSize)])] {
			b.Delete(key)
		}
	}
	for changes := range slices.Chunk(b.Changes, 512) {
		if err == nil {
			err = v.log.Write(&kv.Batch{Changes: changes})
		}
	}
	return v.explain(err)
}

// clean removes the segments that are dead, and copies the rest out of one
// that is mostly so, or with thorough even slightly. It reports whether it did anything.
func (v *vault) clean(thorough bool) (bool, error) {
	if thorough && v.openSegment() > v.segmentSize()/8 {
		v.log.Seal()
	}
	if err := v.log.Checkpoint(); err != nil {
		return false, v.explain(err)
	}
	var victims []uint64
	budget := v.segmentSize()
	for _, s := range v.log.Segments() {
		worthwhile := s.Live <= s.Size/4 || thorough && s.Size-s.Live > max(s.Size/8, 16<<10)
		if worthwhile && s.Live <= budget {
			victims, budget = append(victims, s.ID), budget-s.Live
		}
	}
	return len(victims) > 0, v.explain(v.log.Clean(victims...))
}

func (v *vault) openSegment() int64 {
	size := v.log.Usage().Disk
	for _, s := range v.log.Segments() {
		size -= s.Size
	}
	return size
}

// close seals a segment that would take long to list.
func (v *vault) close() error {
	if v.openSegment() > 256<<10 {
		v.log.Seal()
	}
	return v.log.Close()
}
