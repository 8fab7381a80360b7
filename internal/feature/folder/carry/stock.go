package carry

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

// A condition says how a file on the device compares with its entry.
type condition uint8

const (
	intact condition = iota
	missing
	edited
	// obstructed means that something else has its name, or that it cannot be read.
	obstructed
)

// A piece is a file on the device that stands for a file in the volume, or for part of one.
type piece struct {
	record.Entry
	condition condition
}

// A holding is the device's copy of one file: one piece, or its parts in order.
type holding []*piece

func (h holding) any(c condition) bool {
	return slices.ContainsFunc(h, func(p *piece) bool { return p.condition == c })
}

// ours reports whether carry may replace or remove all of h.
func (h holding) ours() bool {
	return !h.any(edited) && !h.any(obstructed) && !slices.ContainsFunc(h, func(p *piece) bool { return p.Foreign })
}

func (h holding) at(offset int64) *piece {
	if i := slices.IndexFunc(h, func(p *piece) bool { return p.Offset == offset }); i >= 0 {
		return h[i]
	}
	return nil
}

// A slot is where a holding is filed. A file that has grown past the device's
// limit has, for a while, both a whole holding and one in parts.
type slot struct {
	origin string
	kind   record.Kind
}

// A stock is a device's files set against its record.
type stock struct {
	*scan
	holdings map[slot]holding
	// added has the files that the record lacks, in order of path.
	added []*piece
	// corrections bring the record in line with what an interrupted visit did.
	corrections []record.Entry
}

func takeStock(ctx context.Context, found *scan, j *journal) (*stock, error) {
	s := &stock{scan: found, holdings: map[slot]holding{}}
	respelled := map[string]bool{}
	for at, e := range j.Entries {
		if e.Kind == record.Folder {
			continue
		}
		p, err := s.examine(ctx, e)
		if err != nil {
			return nil, err
		}
		if _, listed := found.files[at]; !listed && p.condition != missing {
			respelled[fold(at)] = true
		}
		if p.Foreign && p.condition == missing {
			s.corrections = append(s.corrections, gone(at))
			continue
		} else if p.Entry != e {
			s.corrections = append(s.corrections, p.Entry)
		}
		key := slot{e.Origin, e.Kind}
		s.holdings[key] = append(s.holdings[key], p)
	}
	for _, h := range s.holdings {
		slices.SortFunc(h, func(a, b *piece) int { return cmp.Compare(a.Offset, b.Offset) })
	}
	for at := range found.files {
		if e, ok := j.Entries[at]; (!ok || e.Kind == record.Folder) && !respelled[fold(at)] && !isLitter(path.Base(at)) {
			origin := path.Join(originOfFolder(j.Record, path.Dir(at)), path.Base(at))
			s.added = append(s.added, &piece{record.Entry{Kind: record.File, Path: at, Origin: origin}, edited})
		}
	}
	slices.SortFunc(s.added, func(a, b *piece) int { return strings.Compare(a.Path, b.Path) })
	return s, nil
}

// examine also settles which version an interrupted replacement left.
func (s *stock) examine(ctx context.Context, e record.Entry) (*piece, error) {
	p := &piece{Entry: e}
	now, err := s.contentOf(ctx, e.Path)
	switch {
	case ctx.Err() != nil || isUnplugged(err):
		return nil, cmp.Or(ctx.Err(), err)
	case errors.Is(err, fs.ErrNotExist):
		p.condition = missing
	case err != nil:
		// Nothing is learnt from a file that cannot be read.
		p.condition = obstructed
		return p, nil
	case e.Next.Is(now):
		p.Base = e.Next
	case !e.Base.Is(now):
		p.condition = edited
	}
	p.Next = record.Version{}
	return p, nil
}

// contentOf reads a file that the scan has passed over, or has under another spelling.
func (s *stock) contentOf(ctx context.Context, at string) (content.Ref, error) {
	if e, ok := s.files[at]; ok {
		return refOf(e), nil
	}
	sums, _, err := s.device.read(ctx, at, io.Discard)
	if errors.Is(err, syscall.ENOTDIR) {
		err = fs.ErrNotExist
	}
	return sums.Ref, err
}

// verify reads a piece to make sure that it is as the record says, and returns
// what device.unchanged must then still find. It notes an edit as errChanged.
func (s *stock) verify(ctx context.Context, p *piece) (fs.FileInfo, error) {
	sums, info, err := s.device.read(ctx, p.Path, io.Discard)
	switch {
	case isErrno(err, syscall.ENOENT, syscall.ENOTDIR):
		p.condition = missing
		return nil, nil
	case err == nil && !p.Base.Is(sums.Ref):
		s.learn(p.Path, sums, info)
		err = errChanged
	}
	if errors.Is(err, errChanged) {
		p.condition = edited
	}
	return info, err
}

// sorted returns the slots in order of origin.
func (s *stock) sorted() []slot {
	return slices.SortedFunc(maps.Keys(s.holdings), func(a, b slot) int {
		return cmp.Or(strings.Compare(a.origin, b.origin), cmp.Compare(a.kind, b.kind))
	})
}

// originOfFolder returns the folder in the volume that one on the device stands for.
func originOfFolder(r *record.Record, at string) string {
	if at == "." {
		return at
	}
	if e := r.Entries[at]; e.Kind == record.Folder {
		return e.Origin
	}
	return path.Join(originOfFolder(r, path.Dir(at)), path.Base(at))
}

// isLitter knows the files that macOS and Windows leave in folders that they show.
func isLitter(name string) bool {
	return strings.HasPrefix(name, "._") || slices.Contains([]string{".ds_store", "thumbs.db", "desktop.ini"}, strings.ToLower(name))
}
