package strace

import (
	"cmp"
	"strconv"
	"strings"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

const (
	noFollow     = "AT_SYMLINK_NOFOLLOW"
	removeFolder = "AT_REMOVEDIR"
)

func (s step) plain(kind trace.Kind, p place) {
	if op, ok := s.subject(kind, p); ok {
		s.emit(op)
	}
}

var types = map[string]uint32{"S_IFREG": syscall.S_IFREG, "S_IFDIR": syscall.S_IFDIR, "S_IFLNK": syscall.S_IFLNK}

func (s step) stat(p place, flags string, attributes int) {
	kind := trace.Stat
	if strings.Contains(flags, noFollow) {
		kind = trace.Lstat
	}
	op, ok := s.subject(kind, p)
	if !ok {
		return
	} else if op.File != 0 {
		op.Kind = trace.Stat
	}
	if name, _, _ := strings.Cut(member(s.arg(attributes), "_mode"), "|"); strings.HasPrefix(name, "S_IF") {
		size, err := strconv.ParseInt(member(s.arg(attributes), "_size"), 10, 64)
		if op.Result = trace.Found(types[name], bounded(size)); err != nil {
			op.Result.Sized = false
		}
	}
	s.emit(op)
}

// access is a stat. A refusal shows only that the file was there.
func (s step) access(p place, flags string) {
	if s.errno == "EACCES" || s.errno == "EROFS" {
		s.errno = ""
	}
	s.stat(p, flags, none)
}

func (s step) statfs(p place) {
	if _, ok := s.subject(trace.Statfs, p); ok && !s.failed() {
		s.emit(trace.Op{Kind: trace.Statfs})
	}
}

func (s step) truncate(p place) {
	if op, ok := s.subject(trace.Truncate, p); ok {
		op.Length = s.size(1)
		s.emit(op)
	}
}

func (s step) chmod(p place, mode int) {
	if op, ok := s.subject(trace.Chmod, p); ok {
		op.Mode = s.mode(mode)
		s.emit(op)
	}
}

func (s step) touch(p place, flags string) {
	if op, ok := s.subject(trace.Touch, p); ok {
		if strings.Contains(flags, noFollow) {
			op.Flags = trace.NoFollow
		}
		s.emit(op)
	}
}

func (s step) xattr(kind trace.Kind, p place) {
	name, _ := text(s.arg(1))
	if !strings.HasPrefix(name, trace.XattrPrefix) || s.failed() && (kind == trace.SetXattr || s.errno == "ERANGE") {
		return
	}
	if op, ok := s.subject(kind, p); ok {
		if op.Text = name; kind == trace.GetXattr {
			op.Result = trace.Counted(s.moved())
		} else if kind == trace.SetXattr {
			op.Length = s.size(3)
		}
		s.emit(op)
	}
}

func (s step) make(kind trace.Kind, p place, mode int) {
	if op, ok := s.named(kind, p); ok {
		op.Mode = s.mode(mode)
		s.emit(op)
	}
}

func (s step) remove(p place, flags string) {
	kind := trace.Unlink
	if strings.Contains(flags, removeFolder) {
		kind = trace.Rmdir
	}
	if op, ok := s.named(kind, p); ok {
		s.emit(op)
	}
}

func (s step) rename(from, to place, flags string) {
	source, target := s.absolute(from), s.absolute(to)
	op := trace.Op{Kind: trace.Rename, Path: s.inside(source), To: s.inside(target)}
	if strings.Contains(flags, "RENAME_NOREPLACE") {
		op.Flags = trace.Exclusive
	} else if strings.Contains(flags, "RENAME_EXCHANGE") {
		op.Flags = trace.Exchange
	}
	if !s.failed() && source != "" && target != "" {
		s.processes.rename(source, target, op.Flags == trace.Exchange)
	}
	switch {
	case op.Path != "" && op.To != "":
		s.emit(op)
	case s.failed():
	case op.Path != "":
		s.emit(trace.Op{Kind: trace.RemoveAll, Path: op.Path})
	case op.To != "":
		s.arrive(op.To)
	}
}

// arrive stands for a name that came from outside the folder, with content that is not known.
func (s step) arrive(at string) {
	s.last++
	s.emit(trace.Op{Kind: trace.Open, File: s.last, Path: at, Flags: trace.Writing | trace.Creating, Mode: 0o644})
	s.emit(trace.Op{Kind: trace.Close, File: s.last})
}

func (s step) link(from, to place) {
	op, known := s.subject(trace.Link, from)
	if op.To = s.inside(s.absolute(to)); known && op.To != "" {
		s.emit(op)
	} else if op.To != "" && !s.failed() {
		s.arrive(op.To)
	}
}

func (s step) symlink(p place) {
	target, _ := text(s.arg(0))
	if op, ok := s.named(trace.Symlink, p); ok && target != "" && !strings.Contains(target, "\x00") {
		op.Text = target
		s.emit(op)
	}
}

func (s step) readlink(p place) {
	if op, ok := s.named(trace.Readlink, p); ok {
		// A target is cut short by strace's -s, or by the program's buffer.
		target, _ := text(s.arg(p.name + 1))
		if whole := s.moved() < cmp.Or(s.size(p.name+2), 1); whole && !strings.Contains(target, "\x00") {
			op.Result.Target = target
		}
		s.emit(op)
	}
}
