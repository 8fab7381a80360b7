package merge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/judge"
)

// A world plays the judge's scripts in one folder of a team's volume, with real system calls.
type world struct {
	*team
	folder string
	open   [3][]*os.File
}

func (s *team) newWorld(folder string) *world {
	cfstest.Check(s.t, os.Mkdir(s.desk.Path(folder), judge.FolderMode))
	s.meet()
	return &world{team: s, folder: folder}
}

// clear leaves the volume empty, so that a long series does not slow down.
func (w *world) clear() {
	for h := range w.open {
		cfstest.Check(w.t, w.closeAll(h))
	}
	w.meet(w.studio, w.laptop)
	cfstest.Check(w.t, os.RemoveAll(w.desk.Path(w.folder)))
}

func (w *world) closeAll(h int) (err error) {
	for _, f := range w.open[h] {
		err = cmp.Or(err, f.Close())
	}
	w.open[h] = nil
	return err
}

func (w *world) Call(h int, c judge.Call) error {
	top := w.hosts()[h].Path(w.folder)
	at, to := filepath.Join(top, c.Path), filepath.Join(top, c.To)
	switch c.Verb {
	case judge.Write, judge.Append:
		return w.write(h, at, c)
	case judge.MakeLink:
		return unix.Symlink(c.Data, at)
	case judge.Mkdir:
		return unix.Mkdir(at, judge.FolderMode)
	case judge.Rmdir:
		return unix.Rmdir(at)
	case judge.Unlink:
		return unix.Unlink(at)
	case judge.Link:
		return unix.Link(at, to)
	case judge.Rename:
		return unix.Rename(at, to)
	case judge.Exchange:
		return unix.Renameat2(unix.AT_FDCWD, at, unix.AT_FDCWD, to, unix.RENAME_EXCHANGE)
	case judge.Chmod:
		return unix.Chmod(at, c.Mode)
	case judge.Touch:
		return unix.UtimesNano(at, []unix.Timespec{{Nsec: unix.UTIME_OMIT}, unix.NsecToTimespec(c.Mtime)})
	}
	if c.Data == "" {
		return unix.Removexattr(at, c.To)
	}
	return unix.Setxattr(at, c.To, []byte(c.Data), 0)
}

func (w *world) write(h int, at string, c judge.Call) error {
	how := map[judge.Verb]int{judge.Write: os.O_TRUNC, judge.Append: os.O_APPEND}[c.Verb]
	f, err := os.OpenFile(at, how|os.O_WRONLY|os.O_CREATE|unix.O_NOFOLLOW, judge.FileMode)
	if err != nil {
		return err
	}
	if _, err = f.WriteString(c.Data); err == nil && c.Fsync {
		err = f.Sync()
	}
	if c.Open {
		w.open[h] = append(w.open[h], f)
		return err
	}
	return cmp.Or(err, f.Close())
}

func (w *world) Repair(h int, at, keep string) error {
	choice := control.Choice{Path: path.Join(w.folder, at), Keep: api.Keep(keep)}
	_, err := control.Repair(context.Background(), w.hosts()[h].control, choice)
	return err
}

func (w *world) Look(h int) (shown judge.Sight, err error) {
	for _, c := range w.hosts()[h].conflicts(w.folder) {
		shown.Conflicts = append(shown.Conflicts, judge.Conflict{Path: c.Path, Copy: c.Copy})
	}
	slices.SortFunc(shown.Conflicts, func(a, b judge.Conflict) int { return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Copy, b.Copy)) })
	shown.Tree, err = readTree(w.hosts()[h].Path(w.folder))
	return shown, err
}

func (w *world) Happen(e judge.Event) error {
	h := w.hosts()[e.Host]
	switch e.Happening {
	case judge.Sync:
		h.visit()
		return nil
	case judge.Close:
		return w.closeAll(e.Host)
	case judge.Crash:
		return cmp.Or(w.closeAll(e.Host), w.crash(h))
	}
	return fmt.Errorf("real mounts cannot %s", e.Happening)
}

// crash kills a daemon. The server dies too, so that the new daemon starts without news.
func (w *world) crash(h *host) error {
	w.server.Kill()
	defer w.server.Start()
	h.Kill()
	h.Start()
	_, err := control.Link(context.Background(), h.control, control.Disconnect)
	return err
}

// readTree reads all that the judge looks at. It tells hard links by their inode numbers.
func readTree(top string) (judge.Tree, error) {
	tree, files := judge.Tree{}, map[uint64]*judge.File{}
	return tree, filepath.WalkDir(top, func(at string, _ fs.DirEntry, err error) error {
		var st unix.Stat_t
		if err = cmp.Or(err, unix.Lstat(at, &st)); err != nil || at == top {
			return err
		} else if files[st.Ino] == nil {
			files[st.Ino], err = readFile(at, st)
		}
		tree[at[len(top)+1:]] = files[st.Ino]
		return err
	})
}

func readFile(at string, st unix.Stat_t) (f *judge.File, err error) {
	f = &judge.File{Mode: st.Mode & 0o7777, Mtime: st.Mtim.Nano()}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFLNK:
		f.Kind = judge.Symlink
		f.Data, err = os.Readlink(at)
		return f, err
	case unix.S_IFDIR:
		f.Kind = judge.Folder
	default:
		data, err := os.ReadFile(at)
		if f.Data = string(data); err != nil || int64(len(data)) != st.Size {
			return f, errors.Join(err, fmt.Errorf("%s has the size %d and %d bytes", at, st.Size, len(data)))
		}
	}
	f.Xattrs, err = readXattrs(at)
	return f, err
}

func readXattrs(at string) (xattrs map[string]string, err error) {
	buffer := make([]byte, 1024)
	size, err := syscall.Listxattr(at, buffer)
	if err != nil || size == 0 {
		return nil, err
	}
	xattrs = map[string]string{}
	for name := range strings.SplitSeq(string(buffer[:size-1]), "\x00") {
		if size, err = syscall.Getxattr(at, name, buffer); err != nil {
			return nil, err
		}
		xattrs[name] = string(buffer[:size])
	}
	return xattrs, nil
}
