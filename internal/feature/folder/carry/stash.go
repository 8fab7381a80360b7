package carry

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

const (
	stashFolder = "caravanfs-blocks"
	// recipeSuffix is how a source finds a recipe whose file is not on the device.
	recipeSuffix = ".recipe"
	// stashBatch is how much work an unplugging can undo.
	stashBatch = 5 * time.Second
)

// blockName is what a stash's own files are called. It removes no others.
var blockName = regexp.MustCompile(`^[0-9a-f]{2}/[0-9a-f]{64}(\.recipe)?$`)

// Wanted is a block for a stash. One that is not cached is fetched only if it is Needed.
type Wanted struct {
	api.Block
	Needed bool
}

// A StashReport counts bytes.
type StashReport struct {
	// Bytes are on the device, and Written of them are new.
	Bytes   int64 `json:"bytes"`
	Written int64 `json:"written_bytes"`
	// Missing were needed and are not there, and NoRoom did not fit, needed or not.
	Missing int64 `json:"missing_bytes"`
	NoRoom  int64 `json:"no_room_bytes"`
}

// Stash makes a named folder on the device hold as many of the first blocks as
// fit, one to a file, and indexes the device. That suits files too large to
// carry whole. What has been written when ctx ends is indexed all the same.
func (j Job) Stash(ctx context.Context, name string, blocks []Wanted) (_ StashReport, err error) {
	s := &stash{visit: &visit{Job: j}, top: path.Join(stashFolder, name)}
	if s.Progress == nil {
		s.Progress = func(Progress) {}
	}
	if s.device, err = j.openDevice(true); err != nil {
		return StashReport{}, err
	}
	defer s.end()
	err = s.run(ctx, blocks)
	if _, ours := errors.AsType[sourceError](err); !ours {
		err = s.explain(err)
	}
	return s.report, err
}

type stash struct {
	*visit
	top    string
	scan   *scan
	report StashReport
	// unsynced lists the files that are not in the index yet.
	unsynced []string
}

func (s *stash) run(ctx context.Context, blocks []Wanted) (err error) {
	if _, err := s.device.root.Lstat(workFolder); err == nil {
		return errors.New("cfs carry keeps this folder; name another on the device")
	}
	if err := s.mkdirAll(s.top); err != nil {
		return err
	}
	if s.scan, err = scanDevice(ctx, s.device, s.Progress); err != nil {
		return err
	}
	s.Memory.Remember(s.device.path)
	for _, b := range blocks {
		if b.Needed {
			s.report.Missing += int64(b.BlockSize())
		}
	}
	lacking, err := s.makeRoom(slices.Concat(blocks, s.beneath(blocks)))
	if err != nil {
		return err
	}
	err = s.writeAll(ctx, lacking)
	return cmp.Or(s.index(context.WithoutCancel(ctx)), err)
}

func (s *stash) pathOf(ref content.Ref) string {
	name := ref.Digest.String()
	if ref.IsRecipe() {
		name += recipeSuffix
	}
	return path.Join(s.top, name[:2], name)
}

// recipe returns the stash's copy of one, if that is sound.
func (s *stash) recipe(ref content.Ref) []byte {
	if e, ok := s.scan.files[s.pathOf(ref)]; ok && e.Size == int64(ref.BlockSize()) {
		if block, _ := s.device.root.ReadFile(e.Path); ref.Matches(block) {
			return block
		}
	}
	return nil
}

func (s *stash) has(ref content.Ref) bool {
	if ref.IsRecipe() {
		return s.recipe(ref) != nil
	}
	return refOf(s.scan.files[s.pathOf(ref)]) == ref
}

// beneath returns what lies under recipes that only the device has, so that a
// host which has used little of a file does not take the rest off the device.
func (s *stash) beneath(blocks []Wanted) (under []Wanted) {
	for _, b := range blocks {
		if b.IsRecipe() && !b.Cached {
			for child := range b.Children(s.recipe(b.Ref)) {
				under = append(under, Wanted{Block: api.Block{Path: b.Path, Piece: child}})
			}
		}
	}
	if len(under) > 0 {
		under = append(under, s.beneath(under)...)
	}
	return under
}

// makeRoom removes the stash's files that are obsolete or must give way, and returns what to write.
func (s *stash) makeRoom(blocks []Wanted) (lacking []Wanted, err error) {
	free, gauge, err := s.device.usable()
	if err != nil {
		return nil, err
	}
	doomed, seen := map[string]bool{}, map[content.Ref]bool{}
	for at, e := range s.scan.files {
		if name, ok := strings.CutPrefix(at, s.top+"/"); ok && blockName.MatchString(name) {
			doomed[at], free = true, free+gauge.blocks(e.Size)
		}
	}
	folders := map[string]bool{}
	for _, b := range blocks {
		at, size, has := s.pathOf(b.Ref), int64(b.BlockSize()), s.has(b.Ref)
		if seen[b.Ref] || !has && !b.Cached && !b.Needed {
			continue
		}
		if seen[b.Ref], free = true, free-gauge.file(at, size); !folders[path.Dir(at)] {
			folders[path.Dir(at)], free = true, free-gauge.block
		}
		switch {
		case free < 0:
			s.report.NoRoom += size
		case has:
			delete(doomed, at)
			s.count(b)
		default:
			lacking = append(lacking, b)
		}
	}
	for at := range doomed {
		if err := s.device.remove(at); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		s.scan.forget(at)
	}
	return lacking, nil
}

func (s *stash) count(b Wanted) {
	if s.report.Bytes += int64(b.BlockSize()); b.Needed {
		s.report.Missing -= int64(b.BlockSize())
	}
}

func (s *stash) writeAll(ctx context.Context, blocks []Wanted) error {
	p := Progress{Doing: "Writing the device", Files: len(blocks)}
	for _, b := range blocks {
		p.Bytes += int64(b.BlockSize())
	}
	due := time.Now().Add(stashBatch)
	for _, b := range blocks {
		data, err := control.ReadBlock(ctx, s.Mount, b.Block)
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil && b.Cached && b.Needed {
			return sourceError{err}
		} else if err != nil {
			continue
		}
		if err := s.write(s.pathOf(b.Ref), data); errors.Is(err, syscall.ENOSPC) {
			s.report.NoRoom += p.Bytes - p.BytesDone
			return nil
		} else if err != nil {
			return err
		}
		s.count(b)
		p.FilesDone, p.BytesDone = p.FilesDone+1, p.BytesDone+int64(len(data))
		s.report.Written = p.BytesDone
		if s.Progress(p); time.Now().After(due) {
			if err := s.index(ctx); err != nil {
				return err
			}
			due = time.Now().Add(stashBatch)
		}
	}
	return nil
}

// mkdirAll makes the blocks no more public than the device's folder.
func (s *stash) mkdirAll(at string) error {
	return s.device.root.MkdirAll(at, s.device.info.Mode().Perm()|0o700)
}

// write needs no draft: a file that is cut short has another hash than its name.
func (s *stash) write(at string, data []byte) error {
	if err := s.mkdirAll(path.Dir(at)); err != nil {
		return err
	}
	if err := s.device.write(at, os.O_CREATE|os.O_EXCL, 0o644, func(f *os.File) error {
		_, err := f.Write(data)
		return err
	}); err != nil {
		_ = s.device.root.Remove(at)
		return err
	}
	// A time in the past lets the index trust the file without reading it back.
	info, err := s.device.dress(at, 0o644, time.Now().Add(-time.Minute))
	if err != nil {
		return err
	}
	sums, err := content.Split(bytes.NewReader(data), content.Discard)
	s.scan.learn(at, sums, info)
	s.unsynced = append(s.unsynced, at)
	return err
}

func (s *stash) index(ctx context.Context) error {
	if err := cmp.Or(s.device.sync(s.unsynced), s.device.syncParents(s.unsynced)); err != nil || len(s.scan.files) == 0 {
		return err
	}
	s.unsynced = nil
	return s.scan.writeIndex(ctx, new(record.Record))
}
