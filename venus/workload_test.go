package venus

import (
	"cmp"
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

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/testing/judge"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A workload does random work on hosts that hear of each other at any moment, and has it judged.
type workload struct {
	t      *testing.T
	random *rand.Rand
	actor  *judge.Actor
	judge  *judge.Judge
	// apart says that hosts get no news, so that the judge knows exactly what each has seen.
	apart bool
	// numbers has each host's in the judge, by its name.
	numbers map[string]int
	// texts has every content that a file was given.
	texts   map[content.Ref]string
	writers map[*host][]Handle
	// written has what each open file was last given.
	written map[openHandle]string
	history []string
}

type openHandle struct {
	host *host
	file Handle
}

func newWorkload(t *testing.T, seed uint64) *workload {
	const mostHosts = 3
	random := rand.New(rand.NewPCG(seed, 0))
	w := &workload{
		t: t, random: random, actor: &judge.Actor{Random: random}, judge: judge.New(mostHosts), numbers: map[string]int{},
		texts: map[content.Ref]string{}, writers: map[*host][]Handle{}, written: map[openHandle]string{},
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

func (w *workload) number(h *host) int {
	if _, known := w.numbers[h.options.Host]; !known {
		w.numbers[h.options.Host] = len(w.numbers)
	}
	return w.numbers[h.options.Host]
}

func (w *workload) passes(h *host, shown judge.Sight, verdict error) {
	w.t.Helper()
	if verdict != nil {
		w.t.Fatalf("on %s, %v\n%v\nconflicts: %v", h.options.Host, verdict, shown.Tree, shown.Conflicts)
	}
}

// step does one thing that a user might.
func (w *workload) step(h *host) {
	w.undisturbed(h, func(ctx context.Context, shown judge.Sight) {
		calls := w.actor.Calls(shown.Tree)
		if len(calls) > 0 && calls[0].Verb == judge.Append && w.random.IntN(8) == 0 {
			calls[0].Data = strings.Repeat(calls[0].Data, content.ChunkSize/len(calls[0].Data)+2)
		}
		w.calls(ctx, h, calls)
	})
}

// do makes some calls, if the host has all names.
func (w *workload) do(h *host, calls ...judge.Call) {
	w.undisturbed(h, func(ctx context.Context, _ judge.Sight) { w.calls(ctx, h, calls) })
}

// repair settles one of a host's conflicts, if it has any.
func (w *workload) repair(h *host) {
	if len(w.writers[h]) > 0 {
		return
	}
	w.undisturbed(h, func(ctx context.Context, shown judge.Sight) {
		if len(shown.Conflicts) == 0 {
			return
		}
		at, keep := w.actor.Repair(shown.Conflicts)
		_, refusal := h.Repair(ctx, at, api.Keep(keep))
		w.note(h, "repairs %s, keeping %s: %v", at, keep, refusal)
		if shown, whole := w.look(h); whole && !unreachable(refusal) {
			w.passes(h, shown, w.judge.Repair(w.number(h), at, keep, refusal, shown))
		}
	})
}

// undisturbed has the judge look at what has reached a host, and then runs work while nothing more does.
func (w *workload) undisturbed(h *host, work func(context.Context, judge.Sight)) {
	if h.Tree().Settle(briefly(w.t), RootHandle) != nil {
		return
	}
	w.listAll(briefly(w.t), h, volume.Root)
	h.parts.View.Alone(func() { w.lookAndWork(h, work) })
}

func (w *workload) lookAndWork(h *host, work func(context.Context, judge.Sight)) {
	shown, whole := w.look(h)
	switch {
	case !whole:
		w.note(h, "lacks some names")
		return
	case w.apart:
		w.passes(h, shown, w.judge.Expect(w.number(h), shown))
	default:
		w.passes(h, shown, w.judge.Learn(w.number(h), w.judge.All().Perhaps(), shown))
	}
	work(briefly(w.t), shown)
	if shown, whole := w.look(h); whole {
		w.passes(h, shown, w.judge.Expect(w.number(h), shown))
	}
}

func briefly(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func unreachable(err error) bool {
	return errors.Is(err, ErrOffline) || errors.Is(err, context.DeadlineExceeded)
}

func (w *workload) calls(ctx context.Context, h *host, calls []judge.Call) {
	for _, c := range calls {
		if w.judge.Sight(w.number(h)).Tree.ThroughLink(c) {
			return
		}
		result := w.call(ctx, h, c)
		w.note(h, "%v: %v", c, result)
		// Only an append needs anything that the host may lack.
		if c.Verb == judge.Append && unreachable(result) {
			return
		}
		must(w.t, w.judge.Do(w.number(h), c, result))
		if result != nil {
			return
		}
	}
}

// call also makes the checks that the kernel would.
func (w *workload) call(ctx context.Context, h *host, c judge.Call) error {
	switch c.Verb {
	case judge.Write, judge.Append:
		return w.write(ctx, h, c)
	case judge.Rename:
		return h.rename(ctx, c.Path, c.To, Replace)
	case judge.Exchange:
		return h.rename(ctx, c.Path, c.To, Exchange)
	}
	dir, name, err := h.parent(ctx, c.Path)
	if err != nil {
		return err
	}
	switch c.Verb {
	case judge.Mkdir:
		_, err = h.Tree().Make(dir, name, Spec{Mode: syscall.S_IFDIR | judge.FolderMode})
	case judge.MakeLink:
		_, err = h.Tree().Make(dir, name, Spec{Mode: syscall.S_IFLNK | judge.LinkMode, Target: c.Data})
	case judge.Unlink, judge.Rmdir:
		err = h.Tree().Remove(ctx, dir, name, c.Verb == judge.Rmdir)
	default:
		err = w.changeNode(ctx, h, c)
	}
	return err
}

func (w *workload) changeNode(ctx context.Context, h *host, c judge.Call) error {
	a, err := h.find(ctx, c.Path)
	switch {
	case err != nil:
	case c.Verb == judge.Chmod:
		_, err = h.Tree().SetAttr(ctx, a.Handle, Change{Mode: &c.Mode})
	case c.Verb == judge.Touch:
		_, err = h.Tree().SetAttr(ctx, a.Handle, Change{Mtime: new(time.Unix(0, c.Mtime))})
	case c.Verb == judge.Setxattr && c.Data == "":
		err = h.Tree().SetXattr(a.Handle, c.To, "", XattrRemove)
	case c.Verb == judge.Setxattr:
		err = h.Tree().SetXattr(a.Handle, c.To, c.Data, XattrSet)
	default:
		dir, name, err := h.parent(ctx, c.To)
		if err == nil {
			_, err = h.Tree().Link(a.Handle, dir, name)
		}
		return err
	}
	return err
}

func (w *workload) write(ctx context.Context, h *host, c judge.Call) error {
	old := w.judge.Sight(w.number(h)).Tree[c.Path]
	if a, err := h.find(ctx, c.Path); err == nil && a.Mode&syscall.S_IFMT == syscall.S_IFLNK {
		return syscall.ELOOP
	}
	// The judge finds a version by its content, which an append to a file that is out of reach does not have yet.
	if c.Verb == judge.Append && old != nil && old.Kind != judge.Folder {
		if _, err := h.readWithin(ctx, c.Path); err != nil {
			return err
		}
	}
	file, err := h.create(ctx, c.Path)
	if err != nil {
		return err
	}
	kept := ""
	if c.Verb == judge.Write {
		must(w.t, h.Tree().Truncate(ctx, file, 0))
	} else if old != nil {
		kept = old.Data
	}
	if err := h.Tree().Write(ctx, file, []byte(c.Data), int64(len(kept))); err != nil {
		return errors.Join(err, h.Tree().Release(file, true))
	}
	text := kept + c.Data
	w.texts[refOf(text)], w.written[openHandle{h, file}] = text, text
	if c.Fsync {
		must(w.t, h.Tree().Fsync(file))
	}
	if !c.Open {
		return h.closeFile(ctx, file)
	}
	w.writers[h] = append(w.writers[h], file)
	// Other hosts could otherwise see a new file empty, and the judge follows files by their content.
	if old == nil || w.random.IntN(2) == 0 {
		return h.Tree().Flush(ctx, file)
	}
	return nil
}

// finishAll closes the files that a host has left open.
func (w *workload) finishAll(h *host) {
	for _, file := range w.writers[h] {
		w.note(h, "closes a file")
		must(w.t, h.closeFile(context.Background(), file))
	}
	delete(w.writers, h)
	w.judge.Closed(w.number(h))
}

// lose tells the judge that a host may have lost all its work but for some.
func (w *workload) lose(h *host, safe judge.Knowledge) {
	delete(w.writers, h)
	w.judge.Doubt(w.number(h), safe)
}

// kill ends a host's daemon, which may lose only what is written to files that are still open.
func (w *workload) kill(h *host) {
	w.lose(h, w.judge.Knows(w.number(h)))
	h.crash(false)
}

func (w *workload) listAll(ctx context.Context, h *host, dir volume.ID) {
	if h.parts.Lister.ListAlone(ctx, dir) != nil {
		return
	}
	var folders []volume.ID
	h.parts.View.Read(func(tx *view.Tx) {
		names, _ := tx.Names(dir)
		for _, name := range names {
			if n, _ := tx.Node(name.ID); n.Live() && n.Kind == volume.Dir {
				folders = append(folders, n.ID)
			}
		}
	})
	for _, folder := range folders {
		w.listAll(ctx, h, folder)
	}
}

// look returns what a host shows, without fetching any content, and whether it has all names.
func (w *workload) look(h *host) (shown judge.Sight, whole bool) {
	shown = judge.Sight{Tree: judge.Tree{}, Conflicts: h.listed(briefly(w.t))}
	files := map[volume.ID]*judge.File{}
	var visit func(tx *view.Tx, dir volume.ID, at string) bool
	visit = func(tx *view.Tx, dir volume.ID, at string) bool {
		listed, _ := tx.Listed(dir)
		names, _ := tx.Names(dir)
		for _, name := range names {
			n, _ := tx.Node(name.ID)
			if strings.HasPrefix(name.Name, counterPrefix) {
				continue
			} else if files[n.ID] == nil {
				files[n.ID] = w.fileOf(n)
			}
			shown.Tree[path.Join(at, name.Name)] = files[n.ID]
			listed = listed && (n.Kind != volume.Dir || visit(tx, n.ID, path.Join(at, name.Name)))
		}
		return listed
	}
	h.parts.View.Read(func(tx *view.Tx) { whole = visit(tx, volume.Root, "") })
	for id, f := range files {
		if open, dirty := h.Tree().Writing(id); dirty {
			a, err := h.Tree().Stat(open)
			must(w.t, err)
			f.Data, f.Mtime = w.written[openHandle{h, open}], a.Mtime.UnixNano()
		}
	}
	return shown, whole
}

func (h *host) listed(ctx context.Context) (all []judge.Conflict) {
	conflicts, err := h.Conflicts(ctx)
	must(h.t, err)
	for _, c := range conflicts {
		all = append(all, judge.Conflict{Path: c.Path, Copy: c.Copy})
	}
	return all
}

func (w *workload) fileOf(n *volume.Node) *judge.File {
	f := &judge.File{Data: cmp.Or(n.Target, w.texts[n.Content]), Mode: n.Mode, Mtime: n.Mtime.Time().UnixNano(), Xattrs: map[string]string{}}
	f.Kind = map[volume.Kind]judge.Kind{volume.Dir: judge.Folder, volume.Symlink: judge.Symlink}[n.Kind]
	for _, x := range n.Xattrs {
		f.Xattrs[x.Name] = x.Value
	}
	return f
}

// checkEnd judges a tree that was read in full, once a host has all the work that was done.
func (w *workload) checkEnd(h *host, read snapshot) judge.Tree {
	w.t.Helper()
	shown, files := judge.Sight{Tree: judge.Tree{}, Conflicts: h.listed(patiently(w.t))}, map[uint64]*judge.File{}
	for at, it := range read {
		if at == "." || strings.HasPrefix(at, counterPrefix) {
			continue
		} else if files[it.Inode] == nil {
			files[it.Inode] = it.file()
		}
		shown.Tree[at] = files[it.Inode]
	}
	w.passes(h, shown, w.judge.Check(w.judge.All(), shown))
	if rejected := h.Status().Rejected; len(rejected) > 0 {
		w.t.Errorf("the home has refused %+v", rejected)
	}
	return shown.Tree
}

func (it item) file() *judge.File {
	f := &judge.File{Data: it.data, Mode: it.Mode & 0o7777, Mtime: it.Mtime.UnixNano(), Xattrs: map[string]string{}}
	if isDir(it.Attr) {
		f.Kind = judge.Folder
	} else if !isFile(it.Attr) {
		f.Kind = judge.Symlink
	}
	for _, pair := range slices.DeleteFunc(strings.Split(it.xattrs, ";"), func(pair string) bool { return pair == "" }) {
		name, value, _ := strings.Cut(pair, "=")
		f.Xattrs[name] = value
	}
	return f
}
