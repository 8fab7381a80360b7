// Package logdisk lays a segment log onto a site's logical disk. The log's own
// files are the only copy: a block is encrypted again from them whenever it is
// needed. The package knows nothing of checksums or of other sites.
package logdisk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"slices"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// A Disk is a protocol.Medium on the folder of a log.
type Disk struct {
	key    Key
	folder disk.Renamer
	table  kv.Store
	// frontier is a recovered seal, while the logical disk has blocks beyond it.
	frontier atomic.Pointer[sitepb.Seal]
}

// Open takes the log's folder, and the table that the site's protocol.Node uses too.
func Open(key Key, folder disk.Renamer, table kv.Store) (*Disk, error) {
	d := &Disk{key: key, folder: folder, table: table}
	frontier, err := d.seal(keyFrontier)
	d.frontier.Store(frontier)
	return d, err
}

// Read implements protocol.Medium. The tags prove that the files are as they were.
func (d *Disk) Read(block uint64, encoded []byte) (content []byte, err error) {
	place := new(sitepb.Place)
	if err := proto.Unmarshal(encoded, place); err != nil {
		return nil, err
	}
	names := d.names(place.File, place.Offset)
	file, err := d.openAny(names)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is missing: %w", names[0], kv.ErrDamaged)
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	offset := place.Offset
	for _, piece := range place.Pieces {
		content, err = d.key.appendPiece(content, block, place.File, offset, piece, file)
		// Other bytes under the same nonce must never leave the site.
		if err == nil && !bytes.Equal(lastTag(content), piece.Tag) {
			err = kv.ErrDamaged
		}
		if err != nil {
			return nil, fmt.Errorf("%s, from byte %d: %w", names[0], offset, err)
		}
		offset += int64(piece.Length)
	}
	return content, nil
}

// Genuine implements protocol.Medium.
func (d *Disk) Genuine(block uint64, content []byte) bool {
	_, _, err := d.key.open(block, content)
	return err == nil
}

// Mend implements protocol.Medium.
func (d *Disk) Mend(block uint64, encoded, content []byte) error {
	place, data, err := d.key.open(block, content)
	if err != nil {
		return err
	} else if want := new(sitepb.Place); proto.Unmarshal(encoded, want) != nil || !proto.Equal(place, want) {
		return fmt.Errorf("the other sites gave another version of block %d", block)
	}
	names := d.names(place.File, place.Offset)
	if value, err := d.table.Get(key(tableFiles, place.File)); err == nil && decodeFile(value).live() {
		// If the file is gone altogether, the log needs it back under its own name.
		names = append(names, names[0])
	}
	return d.writing(func(w *fileWriter) { w.write(data, place.Offset, names...) })
}

// OpenLog opens the log on the disk. A log drops what is damaged at its end and writes over it,
// so any such bytes that are protected are first fetched from the other sites.
func (d *Disk) OpenLog(ctx context.Context, node *protocol.Node, o seglog.Options) (*Shipper, error) {
	files, err := d.files()
	if err != nil {
		return nil, err
	} else if err := d.checkIdentity(); err != nil {
		return nil, err
	}
	for _, file := range slices.Sorted(maps.Keys(files)) {
		if file < baseFile && files[file].live() && d.size(file) < files[file].length {
			if err := d.mendPart(ctx, node, file, 0, math.MaxInt64); err != nil {
				return nil, err
			}
		}
	}
	g := &guard{Renamer: d.folder}
	g.opening.Store(&files)
	defer g.opening.Store(nil)
	for mended := map[uint64]bool{}; ; {
		log, err := seglog.Open(g, o)
		if cut, isCut := errors.AsType[cutError](err); isCut && !mended[cut.file] {
			mended[cut.file], err = true, d.mendPart(ctx, node, cut.file, 0, math.MaxInt64)
		} else if err == nil {
			s, err := newShipper(d, g, node, log)
			if err != nil {
				_ = log.Close()
			}
			return s, err
		}
		if err != nil {
			return nil, err
		}
	}
}

// checkIdentity refuses another log than the protected one, since mending would write over it.
func (d *Disk) checkIdentity() error {
	known, errKnown := d.number(keyLog)
	found, err := seglog.Identify(d.folder)
	switch err := errors.Join(errKnown, err); {
	case err != nil || found == known:
		return err
	case known == 0:
		var batch kv.Batch
		putNumber(&batch, keyLog, found)
		return d.table.Write(&batch)
	case found == 0:
		return errors.New("the log's checkpoints are lost; run cfs geoplex recover on an empty folder")
	}
	return errors.New("this is not the log that the geoplex protects; put that back, or delete the folder geoplex to serve this one alone")
}

func (d *Disk) size(file uint64) int64 {
	opened, err := d.openAny(d.names(file, 0))
	if err != nil {
		return 0
	}
	defer func() { _ = opened.Close() }()
	size, _ := opened.Size()
	return size
}

// Repair fetches from the other sites whatever is damaged of the record that has a key's value.
func (s *Shipper) Repair(ctx context.Context, key []byte) error {
	file, start, end, err := s.Log.Locate(key)
	if err != nil {
		return err
	}
	return s.disk.mendPart(ctx, s.node, file, start, end)
}

func (d *Disk) mendPart(ctx context.Context, node *protocol.Node, file uint64, start, end int64) error {
	var blocks []uint64
	err := d.scanSpans(span{file: file}.key(), span{file: file, offset: end}.key(), func(s span) bool {
		if s.offset+s.length > start {
			blocks = append(blocks, s.block)
		}
		return true
	})
	if err == nil {
		_, err = node.Mend(ctx, blocks)
	}
	if err != nil {
		return fmt.Errorf("%s is damaged, and the geoplex cannot repair it now: %w", seglog.SegmentName(file), err)
	}
	return nil
}
