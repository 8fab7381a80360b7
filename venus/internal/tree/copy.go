package tree

import (
	"context"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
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
	var n int
	err := t.use(ctx, source, ahead, func(d *content.Draft, load content.Loader) (err error) {
		n, err = d.ReadAt(data, from, load)
		return err
	})
	if n == 0 || err != nil {
		return 0, err
	}
	return int64(n), t.Write(ctx, target, data[:n], to)
}

func (t *Tree) share(ctx context.Context, source Handle, from int64, target Handle, to, length int64) (shared int64, err error) {
	if from%content.ChunkSize != 0 || to%content.ChunkSize != 0 {
		return 0, nil
	}
	file, pinned, err := t.files.lend(source, from, length)
	defer func() { t.files.unpin(pinned) }()
	if err != nil {
		return 0, err
	}
	if length = min(length, file.Content.Size-from); length <= 0 {
		return 0, nil
	} else if to > content.MaxSize-length {
		return 0, syscall.EFBIG
	}
	_, f := t.files.find(target)
	err = t.edit(ctx, target, &shared, func(d *content.Draft, load content.Loader) (err error) {
		shared, err = d.Share(file.Content, from, length, to, func(p content.Piece) ([]byte, error) {
			if block, err := load(p); err == nil {
				return block, nil
			}
			return nil, missError{p, file}
		}, load)
		if err == nil {
			f.borrowed, pinned = append(f.borrowed, pinned...), nil
		}
		return err
	})
	// A snapshot keeps its state by itself.
	if h, _ := t.files.find(source); shared > 0 && h != nil && h.id.Era() != 0 && !h.id.Era().IsSnapshot() {
		t.files.borrowed(h.id.Era().Seq())
	}
	return shared, err
}

// lend returns an open file as it stands. It pins those blocks of a range that
// the home may lack, so that they outlast the work that they came with.
func (fs *files) lend(node Handle, from, length int64) (_ *supply.File, pinned []content.Ref, err error) {
	t := fs.tree
	h, f, n, err := fs.findWithRecord(node)
	if err != nil {
		return nil, nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	ref, err := fs.commit(h, f)
	if err != nil {
		return nil, nil, err
	}
	// While the view stands still, no cancelling can unpin a recipe before its pieces are pinned.
	t.view.Read(func(*view.Tx) {
		content.Within(ref, from, from+min(length, content.MaxSize), fs.cache.Get, func(p content.Piece) bool {
			if !fs.cache.PinAgain(p.Ref) {
				return false
			}
			pinned = append(pinned, p.Ref)
			return true
		})
	})
	return t.supply.Open(n, ref), pinned, nil
}

func (fs *files) unpin(blocks []content.Ref) {
	for _, ref := range blocks {
		fs.cache.Release(ref)
	}
}
