package logdisk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// ErrHoles says that the restored blocks lack some of the last seal's bytes.
var ErrHoles = errors.New("the log is incomplete")

// Restore implements protocol.Medium. Each block says which bytes of which file it has.
func (d *Disk) Restore(blocks []protocol.Write, batch *kv.Batch) (places [][]byte, err error) {
	last, errSeal := d.seal(keySeal)
	unused, err := d.number(keyUnused)
	if err := errors.Join(errSeal, err); err != nil {
		return nil, err
	}
	places = make([][]byte, len(blocks))
	return places, d.writing(func(w *fileWriter) {
		for i, b := range blocks {
			unused = max(unused, b.Block+1)
			place, data, err := d.key.open(b.Block, b.Content)
			if w.err = errors.Join(w.err, err); place == nil {
				batch.Put(key(tableErased, b.Block), nil)
				continue
			}
			names := d.names(place.File, place.Offset)
			w.write(data, place.Offset, names[len(names)-1])
			putSpan(batch, span{b.Block, place.File, place.Offset, int64(len(data))})
			places[i] = encode(place)
			for _, piece := range place.Pieces {
				if seal := new(sitepb.Seal); proto.Unmarshal(piece.Seal, seal) == nil && seal.Number > last.GetNumber() {
					last = seal
					batch.Put(key(keySeal), piece.Seal)
				}
			}
		}
		putNumber(batch, keyUnused, unused)
	})
}

// Sealed reports whether the logical disk has any whole state of a log.
func (d *Disk) Sealed() (bool, error) {
	seal, err := d.seal(keySeal)
	return seal.GetNumber() > 0, err
}

// Assemble implements protocol.Medium. It makes the folder the log as of the last seal, or no log if there is none.
func (d *Disk) Assemble(salvage bool) error {
	seal, err := d.seal(keySeal)
	base := &sitepb.Base{Next: math.MaxUint64}
	if seal == nil {
		seal = new(sitepb.Seal)
	} else if err == nil {
		err = d.readBase(seal.Base, base)
	}
	if err != nil {
		return err
	}
	files, strays, err := d.survey(seal, base)
	if err != nil && (!salvage || !errors.Is(err, ErrHoles)) {
		return err
	} else if err = d.cutTail(seal); err != nil {
		return err
	}
	batch := new(kv.Batch)
	for _, file := range strays {
		err = errors.Join(err, d.rename(file, heldKind, strayKind))
	}
	for _, file := range slices.Sorted(maps.Keys(files)) {
		if putFile(batch, file, files[file]); files[file].live() && file < baseFile {
			err = errors.Join(err, d.rename(file, heldKind, segmentKind))
		}
	}
	if err == nil && seal.Number > 0 {
		err = seglog.PlaceCheckpoint(d.folder, base.Checkpoint)
	}
	if err := errors.Join(err, d.folder.Sync()); err != nil {
		return err
	}
	batch.Put(key(keyProtected), encode(seal))
	batch.Put(key(keyFrontier), encode(seal))
	d.frontier.Store(seal)
	return d.table.Write(batch)
}

func (d *Disk) readBase(file uint64, base *sitepb.Base) error {
	opened, err := d.folder.Open(fileName(file, baseKind))
	if err != nil {
		return err
	}
	data, err := io.ReadAll(io.NewSectionReader(opened, 0, math.MaxInt64))
	return errors.Join(err, opened.Close(), proto.Unmarshal(data, base))
}

// survey sorts the restored files, and checks that the seal's are whole. Strays lie wholly beyond it.
func (d *Disk) survey(seal *sitepb.Seal, base *sitepb.Base) (files map[uint64]fileState, strays []uint64, err error) {
	files = map[uint64]fileState{}
	var total int64
	gapless := true
	err = d.scanSpans(key(tableBlocks), key(tableBlocks+1), func(s span) bool {
		if s.file < baseFile && beyond(seal, s.file, s.offset) {
			if s.file != seal.Last {
				strays = append(strays, s.file)
			}
			return true
		}
		_, listed := slices.BinarySearch(base.Segments, s.file)
		live := s.file == seal.Base || s.file < baseFile && (listed || s.file >= base.Next)
		if live {
			total, gapless = total+s.length, gapless && s.offset == files[s.file].length
		}
		files[s.file] = fileState{s.offset + s.length, !live}
		return true
	})
	if err == nil && (total != seal.Total || !gapless) {
		err = fmt.Errorf("%w: the other sites gave %d bytes of %d", ErrHoles, total, seal.Total)
	}
	return files, slices.Compact(strays), err
}

// cutTail moves what the last segment has beyond the seal to a file of its own.
func (d *Disk) cutTail(seal *sitepb.Seal) error {
	tail, err := d.folder.Open(fileName(seal.Last, heldKind))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer func() { _ = tail.Close() }()
	excess, err := io.ReadAll(io.NewSectionReader(tail, seal.Length, math.MaxInt64))
	if err == nil && len(excess) > 0 {
		err = d.writing(func(w *fileWriter) { w.write(excess, seal.Length, fileName(seal.Last, strayKind)) })
	}
	if err != nil {
		return err
	}
	return errors.Join(tail.Truncate(seal.Length), tail.Sync())
}
