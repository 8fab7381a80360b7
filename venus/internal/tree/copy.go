package tree

import (
	"context"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus/internal/draft"
	"github.com/caravanfs/caravanfs/venus/internal/supply"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Copy copies a range from one open file to another, and stops short only at
// the source's end. Chunks that keep their bounds are shared: they are not
// fetched, stored or uploaded again.
func (t *Tree) Copy(ctx context.Context, source Handle, from int64, target Handle, to, length int64) (done int64, err error) {
	if from < 0 || to < 0 || length < 0 {
		return 0, syscall.EINVAL
	}
	for done < length {
		n, err := t.share(ctx, source, from+done, target, to+done, length-done)
		if n == 0 && err == nil {
			n, err = t.copyBytes(ctx, source, from+done, target, to+done, length-done)
		}
		if n == 0 || err != nil {
			return done, err
		}
		done += n
	}
	return done, nil
}

// copyBytes goes no further than the target's next chunk, from where sharing may work.
func (t *Tree) copyBytes(ctx context.Context, source Handle, from int64, target Handle, to, length int64) (int64, error) {
	data := make([]byte, min(length, content.ChunkSize-to%content.ChunkSize))
	var ahead supply.Range
	if (from-to)%content.ChunkSize != 0 {
		// Nothing can be shared, so the rest will be read too.
		ahead = supply.Range{Offset: from, Length: int64(len(data))}
	}
	r, err := t.look(ctx, source, ahead)
	if err != nil {
		return 0, err
	}
	n, err := r.readAt(data, from)
	r.close()
	if n == 0 || err != nil {
		return 0, err
	}
	return int64(n), t.Write(ctx, target, data[:n], to)
}

// share copies the start of a range by naming its chunks, and returns how many bytes that covers: none, unless they keep their bounds.
func (t *Tree) share(ctx context.Context, source Handle, from int64, target Handle, to, length int64) (int64, error) {
	if to%content.ChunkSize != 0 {
		return 0, nil
	}
	r, err := t.look(ctx, source, supply.Range{})
	if err != nil {
		return 0, err
	}
	defer r.close()
	part := draft.Range{Length: r.saved.Size - from, File: r.saved, From: from}
	if r.version != nil {
		part = draft.Range{}
		for part = range r.version.Ranges(from) {
			break
		}
	}
	a, err := t.Stat(target)
	length = min(length, part.Length)
	if from+length < r.size() || to+length < a.Size || !part.File.IsHole() && part.From+length < part.File.Size {
		length -= length % content.ChunkSize
	}
	switch {
	case err != nil || length <= 0 || part.Written || part.From%content.ChunkSize != 0:
		return 0, err
	case to > content.MaxSize-length:
		return 0, syscall.EFBIG
	}
	pinned := t.files.lend(part.File, part.From, length)
	err = t.edit(ctx, target, edit{from: to, shares: length}, func(d *draft.Draft) {
		d.Share(part.File, part.From, length, to)
		for _, p := range pinned {
			d.Pins.Adopt(p.Ref)
		}
	})
	if err != nil {
		t.files.cache.ReleaseAll(pinned)
		return 0, err
	}
	// A snapshot keeps its state by itself.
	if n, _ := t.record(source); n != nil && n.ID.Era() != 0 && !n.ID.Era().IsSnapshot() {
		t.files.borrowed(n.ID.Era().Seq())
	}
	return length, nil
}

// lend pins those blocks of a range that the home may lack, so that they outlast the work that they came with.
func (fs *files) lend(file content.Ref, from, length int64) (pinned []content.Piece) {
	// While the view stands still, no cancelling can unpin a recipe before its pieces are pinned.
	fs.tree.view.Read(func(*view.Tx) {
		content.Within(file, from, from+length, fs.cache.Get, func(p content.Piece) bool {
			if !fs.cache.PinAgain(p.Ref) {
				return false
			}
			pinned = append(pinned, p)
			return true
		})
	})
	return pinned
}
