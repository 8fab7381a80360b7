package venus

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A workload makes random changes among a few names, so that hosts collide.
// Every write adds a line that is written nowhere else.
type workload struct {
	t      *testing.T
	random *rand.Rand
	lines  int
	// texts has every content that a file was given.
	texts map[content.Ref]string
	// closed has the lines whose close returned. Of those, given up has the ones
	// that a host replaced or removed while it showed them.
	closed, givenUp map[string]bool
	writers         map[*host][]*writer
	history         []string
}

// A writer is a file left open while other things happen.
type writer struct {
	file Handle
	text string
	line string
}

func newWorkload(t *testing.T, seed uint64) *workload {
	w := &workload{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), texts: map[content.Ref]string{{}: ""},
		closed: map[string]bool{}, givenUp: map[string]bool{}, writers: map[*host][]*writer{},
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("\n" + strings.Join(w.history, "\n"))
		}
		*w = workload{}
	})
	return w
}

func (w *workload) note(h *host, format string, a ...any) {
	w.history = append(w.history, h.options.Host+": "+fmt.Sprintf(format, a...))
}

// path picks a name in the host's tree, or one that could be there.
func (w *workload) path(ctx context.Context, h *host) string {
	at := "."
	for {
		names := []string{"a", "b.txt", "c"}
		if dir, err := h.find(ctx, at); err == nil {
			n, _ := h.tree.record(dir.Handle)
			h.view.Lock()
			known, _ := h.view.Names(n.ID)
			h.view.Unlock()
			for _, name := range known {
				if !strings.HasPrefix(name.Name, counterPrefix) {
					names = append(names, name.Name)
				}
			}
		}
		at = path.Join(at, names[w.random.IntN(len(names))])
		if a, err := h.find(ctx, at); err != nil || !isDir(a) || w.random.IntN(3) == 0 {
			return at
		}
	}
}

func (w *workload) giveUp(ref content.Ref) {
	for line := range strings.Lines(w.texts[ref]) {
		w.givenUp[line] = true
	}
}

// dropping runs a change that takes a name away, and gives up whatever the host
// showed under that name while it ran.
func (w *workload) dropping(ctx context.Context, h *host, at string, change func() error) error {
	var shown []content.Ref
	h.view.Lock()
	observe := h.view.Observe
	h.view.Observe = func(changes []view.Change) {
		for _, c := range changes {
			if slices.ContainsFunc(c.New.Names(), func(l volume.Link) bool { return l.Name == path.Base(at) }) {
				shown = append(shown, c.New.Content)
			}
		}
		observe(changes)
	}
	h.view.Unlock()
	a, findErr := h.find(ctx, at)
	n, _ := h.tree.record(a.Handle)
	err := change()
	h.view.Lock()
	defer h.view.Unlock()
	if h.view.Observe = observe; findErr == nil {
		shown = append(shown, n.Content)
	}
	for _, ref := range shown {
		if err == nil {
			w.giveUp(ref)
		}
	}
	for _, open := range w.writers[h] {
		if err == nil && open.file == a.Handle {
			w.givenUp[open.line] = true
		}
	}
	return err
}

// begin opens a file and replaces or extends its text.
func (w *workload) begin(ctx context.Context, h *host, at string) (*writer, error) {
	file, err := h.create(ctx, at)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(w.writers[h], func(other *writer) bool { return other.file == file }) {
		return nil, errors.Join(syscall.EBUSY, h.tree.Release(file, true))
	}
	h.view.Lock()
	old := h.tree.handles.numbered(file).version.Content
	h.view.Unlock()
	w.lines++
	open := &writer{file: file, line: fmt.Sprintf("line %d\n", w.lines)}
	if w.random.IntN(2) == 0 {
		open.text = w.texts[old]
	} else {
		must(w.t, h.tree.Truncate(ctx, file, 0))
		w.giveUp(old)
	}
	added := open.line
	if w.random.IntN(25) == 0 {
		added = strings.Repeat(added, content.ChunkSize/len(added)+2)
	}
	if err := h.tree.Write(ctx, file, []byte(added), int64(len(open.text))); err != nil {
		return nil, errors.Join(err, h.tree.Release(file, true))
	}
	open.text += added
	w.texts[refOf(open.text)] = open.text
	w.note(h, "writes %q to %s, of %d bytes", open.line, at, len(open.text))
	return open, nil
}

func (w *workload) finish(ctx context.Context, h *host, open *writer) {
	w.note(h, "closes %q", open.line)
	must(w.t, h.closeFile(ctx, open.file))
	w.closed[open.line] = true
}

func (w *workload) finishAll(h *host) {
	for _, open := range w.writers[h] {
		w.finish(context.Background(), h, open)
	}
	delete(w.writers, h)
}

func (w *workload) put(ctx context.Context, h *host, at string) error {
	open, err := w.begin(ctx, h, at)
	if err == nil {
		w.finish(ctx, h, open)
	}
	return err
}

// step makes one change. It may be refused, as POSIX or a missing link says.
func (w *workload) step(h *host) {
	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
	defer cancel()
	at, other := w.path(ctx, h), w.path(ctx, h)
	name, err := w.change(ctx, h, at, other)
	w.note(h, "%s %s (%s): %v", name, at, other, err)
	if errno := syscall.Errno(0); err != nil && !errors.As(err, &errno) && !errors.Is(err, ErrOffline) && !errors.Is(err, context.DeadlineExceeded) {
		w.t.Fatalf("%s %s: %v", name, at, err)
	}
}

func (w *workload) change(ctx context.Context, h *host, at, other string) (string, error) {
	switch choice := w.random.IntN(24); {
	case choice < 6:
		return "put", w.put(ctx, h, at)
	case choice < 9:
		return "remove", w.dropping(ctx, h, at, func() error { return h.remove(ctx, at) })
	case choice < 12:
		return "rename", w.dropping(ctx, h, other, func() error { return h.rename(ctx, at, other, Replace) })
	case choice < 14:
		if _, err := h.find(ctx, at); !errors.Is(err, syscall.ENOENT) {
			return "mkdir", err
		}
		return "mkdir", h.mkdir(at)
	case choice < 16:
		if err := w.put(ctx, h, at+".tmp"); err != nil {
			return "save", err
		}
		return "save", w.dropping(ctx, h, at, func() error { return h.rename(ctx, at+".tmp", at, Replace) })
	case choice < 17:
		if err := h.rename(ctx, at, at+"~", NoReplace); err != nil {
			return "save with backup", err
		}
		return "save with backup", errors.Join(w.put(ctx, h, at), w.dropping(ctx, h, at+"~", func() error { return h.remove(ctx, at+"~") }))
	case choice < 18:
		return "exchange", h.rename(ctx, at, other, Exchange)
	case choice < 19:
		open, err := w.begin(ctx, h, at)
		if err == nil {
			w.writers[h] = append(w.writers[h], open)
			if w.random.IntN(2) == 0 {
				err = h.tree.Flush(ctx, open.file)
			}
		}
		return "open", err
	case choice < 20:
		w.finishAll(h)
		return "close all", nil
	}
	return w.changeNode(ctx, h, at, other)
}

func (w *workload) changeNode(ctx context.Context, h *host, at, other string) (string, error) {
	a, err := h.find(ctx, at)
	if err != nil {
		return "find", err
	}
	switch w.random.IntN(5) {
	case 0:
		mode := uint32(0o700 + w.random.IntN(0o100))
		_, err = h.tree.SetAttr(ctx, a.Handle, Change{Mode: &mode})
		return "chmod", err
	case 1:
		when := time.Unix(w.random.Int64N(1<<33), w.random.Int64N(1e9))
		_, err = h.tree.SetAttr(ctx, a.Handle, Change{Mtime: &when})
		return "touch", err
	case 2:
		return "xattr", h.tree.SetXattr(a.Handle, fmt.Sprint("user.", w.random.IntN(2)), fmt.Sprint(w.random.IntN(9)), XattrMode(w.random.IntN(2)*int(XattrRemove)))
	}
	dir, name, err := h.parent(ctx, other)
	if err != nil {
		return "link", err
	}
	if _, _, err := h.tree.Lookup(ctx, dir, name); !errors.Is(err, syscall.ENOENT) {
		return "link", err
	}
	if isDir(a) {
		_, err = h.tree.Make(dir, name, Spec{Mode: syscall.S_IFLNK | 0o777, Target: at})
		return "symlink", err
	}
	_, err = h.tree.Link(a.Handle, dir, name)
	return "link", err
}

// checkNothingLost fails unless every closed line is in the tree or was given up.
func (w *workload) checkNothingLost(tree snapshot) {
	w.t.Helper()
	present := map[string]bool{}
	for at, it := range tree {
		if _, written := w.texts[refOf(it.data)]; isFile(it.Attr) && !written {
			w.t.Errorf("%s holds %.60q, which nobody wrote", at, it.data)
		}
		for line := range strings.Lines(it.data) {
			present[line] = true
		}
	}
	for line := range w.closed {
		if !present[line] && !w.givenUp[line] {
			w.t.Errorf("%q is lost", line)
		}
	}
}
