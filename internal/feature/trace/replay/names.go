package replay

import (
	"errors"
	"io"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

func (p *player) changeName(op *trace.Op) error {
	err := p.folder.in(op.Path, func(dir int, name string) error {
		switch op.Kind {
		case trace.Mkdir:
			return unix.Mkdirat(dir, name, permissions(op.Mode))
		case trace.Mkfifo:
			return unix.Mkfifoat(dir, name, permissions(op.Mode))
		case trace.Symlink:
			return unix.Symlinkat(op.Text, dir, name)
		case trace.Rmdir:
			return unix.Unlinkat(dir, name, unix.AT_REMOVEDIR)
		case trace.Unlink:
			return unix.Unlinkat(dir, name, 0)
		case trace.RemoveAll:
			return removeAll(dir, name)
		}
		return p.folder.in(op.To, func(toDir int, to string) error {
			return unix.Renameat2(dir, name, toDir, to, renaming[op.Flags&(trace.Exclusive|trace.Exchange)])
		})
	})
	switch {
	case op.Kind == trace.RemoveAll && errors.Is(err, unix.ENOENT):
		return nil
	case op.Kind == trace.Mkdir && op.Path == ".":
		return unix.EEXIST
	}
	return err
}

var renaming = map[trace.Flags]uint{trace.Exclusive: unix.RENAME_NOREPLACE, trace.Exchange: unix.RENAME_EXCHANGE}

func (p *player) link(h handle, to string) error {
	err := p.folder.in(to, func(dir int, name string) error {
		return unix.Linkat(unix.AT_FDCWD, h.path(), dir, name, unix.AT_SYMLINK_FOLLOW)
	})
	if err == nil && !h.shared {
		p.folder.linked[h.inode] = true
	}
	return err
}

// list counts names. A search counts as SMB does: in any case, and with "." and "..".
func (p *player) list(op *trace.Op) (trace.Result, error) {
	var count int64
	pattern := strings.NewReplacer(`\`, `\\`, "[", `\[`).Replace(strings.ToLower(op.Text))
	take := func(_ int, name string) error {
		if op.Kind == trace.List || pattern == "*.*" {
			count++
		} else if matched, _ := path.Match(pattern, strings.ToLower(name)); matched {
			count++
		}
		return p.ctx.Err()
	}
	if op.Kind == trace.Search {
		_, _ = take(0, "."), take(0, "..")
	}
	err := eachName(p.folder.fd, op.Path, 0, take)
	return trace.Counted(count), err
}

// eachName streams a listing, without "." and "..".
func eachName(dir int, at string, flags int, each func(dir int, name string) error) error {
	fd, err := beneath(dir, at, unix.O_DIRECTORY|flags, 0)
	if err != nil {
		return err
	}
	listing := os.NewFile(uintptr(fd), at)
	defer func() { _ = listing.Close() }()
	for {
		names, err := listing.Readdirnames(1024)
		for _, name := range names {
			if err := each(fd, name); err != nil {
				return err
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func removeAll(dir int, name string) error {
	err := do(func() error { return unix.Unlinkat(dir, name, 0) })
	if errors.Is(err, unix.EISDIR) {
		if err = eachName(dir, name, unix.O_NOFOLLOW, removeAll); err == nil {
			err = do(func() error { return unix.Unlinkat(dir, name, unix.AT_REMOVEDIR) })
		}
	}
	if errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}
