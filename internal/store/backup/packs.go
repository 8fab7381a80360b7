package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A place is where a block is stored.
type place struct{ pack, offset, length uint32 }

// packs are the blocks of a folder. Which pack has which is kept in memory.
type packs struct {
	dir    string
	names  []string
	places map[content.Ref]place
	// twins has the further places of blocks that are stored more than once.
	twins map[content.Ref][]place
	// writing is nil until a block is put. Its blocks cannot be read yet.
	writing *packWriter
	// reading is the pack that was read last.
	reading *os.File
	// torn has the packs whose index cannot be read, and verified those that have been read or written whole.
	torn, verified map[string]bool
}

func openPacks(dir string) (*packs, error) {
	p := &packs{dir: dir, torn: map[string]bool{}, verified: map[string]bool{}}
	return p, p.load()
}

func (p *packs) load() error {
	p.names, p.places, p.twins = nil, map[content.Ref]place{}, map[content.Ref][]place{}
	files, err := os.ReadDir(p.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	for _, file := range files {
		name := file.Name()
		if !strings.HasSuffix(name, packSuffix) || !file.Type().IsRegular() {
			continue
		}
		entries, intact, err := p.list(name)
		// A restore goes on with what can be read.
		if err != nil && !errors.Is(err, errMisread) {
			return err
		}
		if !intact {
			// Whatever has damaged the index may have damaged blocks, and none of those may pass for a copy.
			entries = slices.DeleteFunc(entries, func(e entry) bool {
				_, err := e.read(p.reading)
				return err != nil
			})
		}
		p.names, p.torn[name] = append(p.names, name), !intact
		p.note(len(p.names)-1, entries...)
	}
	return nil
}

func (p *packs) note(pack int, entries ...entry) {
	for _, e := range entries {
		if old, held := p.places[e.Ref]; held {
			p.twins[e.Ref] = append(p.twins[e.Ref], old)
		}
		p.places[e.Ref] = place{uint32(pack), e.offset, e.length}
	}
}

// open returns a file that is valid until the next call.
func (p *packs) open(name string) (file *os.File, err error) {
	if path := filepath.Join(p.dir, name); p.reading == nil || p.reading.Name() != path {
		p.stopReading()
		p.reading, err = os.Open(path)
	}
	return p.reading, err
}

func (p *packs) stopReading() {
	if p.reading != nil {
		_, p.reading = p.reading.Close(), nil
	}
}

// errMisread comes with a list that a disk's error may have cut short.
var errMisread = errors.New("the pack cannot be read")

// A watchedFile remembers a disk's error, which listPack takes for damage.
type watchedFile struct {
	*os.File
	failed error
}

func (f *watchedFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		f.failed = fmt.Errorf("%w: %w", errMisread, err)
	}
	return n, err
}

func (p *packs) list(name string) (entries []entry, intact bool, err error) {
	file, err := p.open(name)
	if err != nil {
		return nil, false, err
	}
	info, err := file.Stat()
	if err != nil {
		return nil, false, err
	}
	watched := &watchedFile{File: file}
	entries, intact = listPack(watched, info.Size())
	return entries, intact, watched.failed
}

func (p *packs) has(ref content.Ref) bool {
	_, held := p.places[ref]
	return held
}

// get returns a block that matches its hash, or else kv.ErrDamaged or the disk's error.
func (p *packs) get(ref content.Ref) ([]byte, error) {
	first, held := p.places[ref]
	failed := kv.ErrDamaged
	for _, at := range append([]place{first}, p.twins[ref]...) {
		if !held || int(at.pack) == len(p.names) {
			continue
		}
		file, err := p.open(p.names[at.pack])
		if err != nil {
			return nil, err
		}
		block, err := entry{ref, at.offset, at.length}.read(file)
		if err == nil {
			return block, nil
		}
		failed = err
	}
	return nil, failed
}

// put stores a block that the caller has hashed.
func (p *packs) put(ref content.Ref, block []byte) (err error) {
	if p.writing == nil {
		if p.writing, err = newPackWriter(p.dir); err != nil {
			return err
		}
	}
	if err := p.writing.add(ref, block); err != nil {
		return err
	}
	if p.note(len(p.names), p.writing.entries[len(p.writing.entries)-1]); p.writing.full() {
		return p.flush()
	}
	return nil
}

// flush makes all that has been put durable. After a failure the packs may only be closed.
func (p *packs) flush() error {
	if p.writing == nil {
		return nil
	}
	name, err := p.writing.finish()
	if p.writing = nil; err != nil {
		return err
	}
	p.names, p.verified[name] = append(p.names, name), true
	syncDir(p.dir)
	return nil
}

// repack replaces some packs with new ones that have their sound blocks, of those that are wanted.
func (p *packs) repack(ctx context.Context, names []string, wanted func(content.Ref) bool) error {
	var (
		moved   = map[content.Ref]bool{}
		emptied []string
	)
	for i, name := range names {
		before := len(p.names)
		if err := cmp.Or(context.Cause(ctx), p.move(name, wanted, moved)); err != nil {
			return err
		}
		// Removing packs as it goes lets it work in little room.
		if emptied = append(emptied, name); len(p.names) == before && p.writing != nil && i < len(names)-1 {
			continue
		}
		err := p.close()
		for ; len(emptied) > 0 && err == nil; emptied = emptied[1:] {
			err = os.Remove(filepath.Join(p.dir, emptied[0]))
		}
		if err != nil {
			return err
		}
	}
	if len(names) == 0 {
		return nil
	}
	return p.load()
}

func (p *packs) move(name string, wanted func(content.Ref) bool, moved map[content.Ref]bool) error {
	entries, _, err := p.list(name)
	for _, e := range entries {
		if err != nil || !wanted(e.Ref) || moved[e.Ref] {
			continue
		}
		if block, damage := e.read(p.reading); damage == nil {
			moved[e.Ref], err = true, p.put(e.Ref, block)
		} else if !errors.Is(damage, kv.ErrDamaged) {
			return damage
		}
	}
	return err
}

func (p *packs) close() error {
	p.stopReading()
	return p.flush()
}

// syncDir does what it can: not every system can sync a folder.
func syncDir(path string) {
	if dir, err := os.Open(path); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
}
