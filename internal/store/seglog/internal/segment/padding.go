package segment

// To sync an append, a file system must also record the file's new blocks and size, which takes about as long again.
// So a log that is synced often, and for little, writes zeros past its end, and later batches overwrite those.
// Recovery takes the zeros for a torn tail.

const (
	mostPadding = 256 << 10
	// A sync is small if the padding would last for syncsPerPadding of them. Padding starts after as many in a row.
	syncsPerPadding = 8
)

// zeros are written in pieces, since Linux caches a large write as one unit, and goes through it all at each sync.
var zeros [16 << 10]byte

// padding is guarded by the writer's lock.
type padding struct {
	allowed bool
	// end is where the zeros in the active segment stop.
	end int64
	// synced is the end of the log at the last sync, and smallSyncs counts those in a row.
	synced     int64
	smallSyncs int
}

// AllowPadding is for a disk on which overwriting is cheaper than appending.
func (w *Writer) AllowPadding() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.padding.allowed = true
}

// pad follows each sync.
func (w *Writer) pad() {
	p, at := &w.padding, w.next.Offset
	length := min(mostPadding, w.segmentSize/8)
	small := length / syncsPerPadding
	p.smallSyncs++
	if at-p.synced > small {
		p.smallSyncs = 0
	}
	p.synced = at
	if !p.allowed || p.smallSyncs < syncsPerPadding || p.end-at >= small || at == 0 || w.failure != nil {
		return
	}
	// On a full disk, what the reserve has given up is meant for other writes.
	from, to := max(at, p.end), min(at+length, w.segmentSize)
	if from >= to || w.reserve.Size() < w.reserve.floor(Ordinary) {
		return
	}
	p.end = to
	w.needsSync(w.active)
	for ; from < to; from += int64(len(zeros)) {
		if _, err := w.active.WriteAt(zeros[:min(to-from, int64(len(zeros)))], from); err != nil {
			w.unpad()
			return
		}
	}
}

// unpad gives the room of the zeros back. If that fails, they do no other harm.
func (w *Writer) unpad() {
	if w.padding.end > w.next.Offset {
		_ = w.active.Truncate(w.next.Offset)
	}
	w.padding.end, w.padding.smallSyncs = 0, 0
}
