package device

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"unicode/utf8"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/lookaside/shelf"
	"github.com/caravanfs/caravanfs/internal/lookaside/tree"
	"github.com/caravanfs/caravanfs/internal/sys/media"
	"github.com/caravanfs/caravanfs/lookaside"
)

var errChanged = errors.New("the source has changed")

// openIndex makes a source of an index in any format, which the user either
// named or led to by naming its folder.
func (o opening) openIndex(ctx context.Context, file string, named bool) (*source, error) {
	x, stat, err := o.load(ctx, file)
	if err != nil {
		return nil, err
	}
	s := &source{info: lookaside.Info{Path: o.Path, Index: file, Folder: filepath.Dir(file), Kind: string(x.Format)}}
	if s.info.ID, err = identifyIndex(file); err != nil {
		return nil, err
	}
	s.witness = file
	if x.Format == index.Native && x.Tree != "." {
		if s.info.Folder, err = o.findTree(ctx, file, named, x); err != nil {
			return nil, err
		}
		if s.witness, err = witnessOf(s.info.Folder); err != nil {
			return nil, fmt.Errorf("its folder %s: %w", s.info.Folder, err)
		}
	}
	o.warnOfCodePage(file, x)
	s.tree = tree.New(s.info.Folder, x.Format != index.Native)
	s.Shelf = shelf.Indexed(s, x)
	s.changed = func() bool {
		now, err := os.Stat(file)
		return err != nil || now.Size() != stat.Size() || !now.ModTime().Equal(stat.ModTime())
	}
	return s, nil
}

// warnOfCodePage only warns, because on Linux a name that is not UTF-8 may be right.
func (o opening) warnOfCodePage(file string, x *index.Index) {
	for i := 0; x.Format != index.Native && i < x.Len(); i++ {
		if name := x.Entry(i).Path; !utf8.ValidString(name) {
			o.Logger.Warn("names that are not UTF-8 may find no file; save the list as UTF-8", "list", file, "name", name)
			return
		}
	}
}

func (o opening) load(ctx context.Context, file string) (*index.Index, fs.FileInfo, error) {
	f, stat, err := openRegular(file)
	var x *index.Index
	if err == nil {
		x, err = index.Read(liveReader{ctx, f, o.Alive})
		_ = f.Close()
	}
	if filepath.Base(file) != index.DefaultName {
		return x, stat, err
	}
	// Other formats may name any file, so only the user can include one.
	if errors.Is(err, index.ErrNotIndex) || err == nil && x.Format != index.Native {
		err = index.ErrDamaged
	}
	if err != nil {
		return nil, nil, ownIndexError{err}
	}
	return x, stat, nil
}

// findTree returns the folder of an index that was written somewhere else.
func (o opening) findTree(ctx context.Context, file string, named bool, x *index.Index) (string, error) {
	home, err := filepath.EvalSymlinks(filepath.Dir(file))
	if err != nil {
		return "", err
	}
	var places []string
	if x.Tree != "" {
		places = append(places, filepath.Join(home, x.Tree))
	}
	if filepath.IsAbs(x.AbsoluteTree) {
		places = append(places, filepath.Clean(x.AbsoluteTree))
	}
	if len(places) == 0 {
		return "", index.ErrDamaged
	}
	fence := o.fence(home, named)
	best, bestScore := "", -1
	for _, place := range places {
		if !o.mayEnter(place, fence) {
			continue
		}
		if score := samplesFound(place, x); score > bestScore {
			best, bestScore = place, score
		}
	}
	if best == "" {
		return "", fmt.Errorf("the index describes %s, which is outside the device; include that folder instead", places[0])
	}
	if bestScore > 0 || fence != "/" {
		return best, nil
	}
	// The medium may have been plugged in at another path.
	last := places[len(places)-1]
	if moved := searchMedia(ctx, o.Request, last, func(place string) bool { return samplesFound(place, x) > samples/2 }); moved != "" {
		return moved, nil
	}
	if _, err := witnessOf(best); err != nil {
		return last, nil
	}
	return best, nil
}

// fence returns the folder that an index may not lead out of. One that the user
// keeps on the machine's own disks and names is trusted; one on a device is not.
func (o opening) fence(home string, named bool) string {
	if !named {
		return home
	}
	if mount := o.mounts.Holding(home); mount.IsRemovable() {
		return mount.Point
	}
	return "/"
}

func (o opening) mayEnter(place, fence string) bool {
	allowed := func(path string) bool { return media.Within(path, fence) && !o.mounts.Holding(path).IsVolume() }
	if !allowed(place) {
		return false
	}
	real, err := filepath.EvalSymlinks(place)
	return err != nil || allowed(real)
}

const samples = 8

// samplesFound tries some entries, and counts those that folder has at the right size.
func samplesFound(folder string, x *index.Index) (found int) {
	for i := 0; i < samples && x.Len() > 0; i++ {
		e := x.Entry(i * x.Len() / samples)
		if info, err := os.Lstat(filepath.Join(folder, e.Path)); err == nil && info.Size() == e.Size {
			found++
		}
	}
	return found
}
