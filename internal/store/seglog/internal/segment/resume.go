package segment

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
)

// Resume cuts off what follows the tail's end, lists the tail's segments in
// the catalog, and returns a writer that goes on from there.
func (t *Tail) Resume(files *Files, catalog *Catalog, reserve *Reserve, segmentSize int64) (*Writer, error) {
	w := &Writer{
		files: files, catalog: catalog, reserve: reserve, segmentSize: segmentSize,
		wake: make(chan struct{}, 1), next: t.End, durable: min(t.durable, t.End.Seq),
	}
	for _, id := range t.segments {
		if err := t.resumeSegment(files, id); err != nil {
			return nil, err
		}
		if id > t.End.Segment {
			catalog.Remove(id)
			continue
		}
		catalog.Add(Info{ID: id})
		catalog.update(id, func(info *Info) {
			info.End, info.Size, info.Sealed = t.ends[id], t.ends[id], id != t.End.Segment
		})
	}
	for i, rec := range t.Changes {
		if i == 0 || rec.Segment != t.Changes[i-1].Segment {
			catalog.update(rec.Segment, func(info *Info) { info.First = cmp.Or(info.First, rec.Seq) })
		}
	}
	// What was kept must stay, and what was cut off must stay so before new
	// records take its numbers.
	if err := files.disk.Sync(); err != nil {
		return nil, err
	}

	if slices.Contains(t.segments, t.End.Segment) {
		active, err := files.acquire(t.End.Segment)
		if err != nil {
			return nil, err
		}
		w.active = active
	} else if t.End.Offset > 0 {
		w.next.Segment, w.next.Offset = t.End.Segment+1, 0
	}
	if w.durable < t.End.Seq {
		w.durable = t.End.Seq
		w.writeMark()
	}
	w.wakeSealer()
	return w, nil
}

// resumeSegment leaves a segment synced, and with nothing that was not kept.
func (t *Tail) resumeSegment(files *Files, id uint64) error {
	if id > t.End.Segment {
		return files.Remove(id)
	}
	h, err := files.acquire(id)
	if err != nil {
		return err
	}
	defer files.release(h)
	size, err := h.Size()
	if err != nil {
		return err
	}
	end := t.ends[id]
	if size > end {
		if err := h.Truncate(end); err != nil {
			return err
		}
	}
	if t.End.Seq > t.durable && id >= t.unsynced.Segment {
		var from int64
		if id == t.unsynced.Segment {
			from = t.unsynced.Offset
		}
		if err := rewrite(h, from, min(size, end)); err != nil && !disk.IsFull(err) {
			return err
		}
	}
	return h.Sync()
}

// rewrite dirties a range again. If the last process saw a sync fail, the
// kernel holds these pages as clean although the disk does not have them.
func rewrite(file disk.File, from, to int64) error {
	buf := make([]byte, min(max(to-from, 0), 1<<20))
	for ; from < to; from += int64(len(buf)) {
		buf = buf[:min(int64(len(buf)), to-from)]
		if n, err := file.ReadAt(buf, from); n < len(buf) {
			return err
		}
		if _, err := file.WriteAt(buf, from); err != nil {
			return err
		}
	}
	return nil
}
