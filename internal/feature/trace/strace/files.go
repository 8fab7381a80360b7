package strace

import (
	"strings"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

var openFlags = map[string]trace.Flags{
	"O_RDONLY": trace.Reading, "O_WRONLY": trace.Writing, "O_RDWR": trace.Reading | trace.Writing,
	"O_CREAT": trace.Creating, "O_EXCL": trace.Exclusive, "O_TRUNC": trace.Truncating, "O_APPEND": trace.Appending,
	"O_DIRECTORY": trace.FolderOnly, "O_NOFOLLOW": trace.NoFollow, "O_TMPFILE": trace.Nameless,
}

func (s step) openFile(p place, flags string, mode uint32) {
	file := &description{path: s.absolute(p)}
	op := trace.Op{Kind: trace.Open, Path: s.inside(file.path), Mode: mode}
	if !strings.Contains(flags, "O_") {
		s.complain(p.name+1, "flags by name")
	}
	for name := range strings.FieldsFuncSeq(flags, func(r rune) bool { return r == '|' || r == ' ' }) {
		op.Flags |= openFlags[name]
	}
	if strings.Contains(flags, "O_PATH") {
		op.Flags &= trace.FolderOnly | trace.NoFollow
	}
	if op.Path != "" {
		s.last++
		op.File, file.number = s.last, s.last
		s.emit(op)
	}
	if fd, ok := s.value(); ok {
		s.processes.set(s.process, fd, file, strings.Contains(flags, "O_CLOEXEC"))
	}
}

func (s step) dup() {
	if fd, ok := s.value(); ok && fd != s.number(0) {
		s.processes.set(s.process, fd, s.file(0), strings.Contains(s.arg(1)+s.arg(2), "_CLOEXEC"))
	}
}

func (s step) setCloseOnExec(on bool) {
	if !s.failed() {
		s.processes.set(s.process, s.number(0), s.file(0), on)
	}
}

func (s step) fcntl() {
	if command := s.arg(1); strings.Contains(command, "F_DUPFD") {
		s.dup()
	} else if strings.Contains(command, "F_SETFD") {
		s.setCloseOnExec(strings.Contains(s.arg(2), "FD_CLOEXEC"))
	}
}

func (s step) ioctl() {
	switch command := s.arg(1); {
	case command == "FIOCLEX" || command == "FIONCLEX":
		s.setCloseOnExec(command == "FIOCLEX")
	case strings.HasSuffix(command, "FICLONE"):
		if to, from := s.open(0), s.open(2); to != nil && from != nil {
			s.emit(trace.Op{Kind: trace.Copy, File: from.number, ToFile: to.number, Length: trace.MaxSize})
		}
	}
}

func (s step) closeRange() {
	first, last := s.number(0), int64(1<<32)
	if !strings.HasPrefix(s.arg(1), "~") {
		last = s.number(1)
	}
	s.processes.closeIf(s.process, func(fd int64, d descriptor) bool {
		within := !s.failed() && fd >= first && fd <= last
		if within && strings.Contains(s.arg(2), "CLOEXEC") {
			s.processes.set(s.process, fd, d.description, true)
			return false
		}
		return within
	})
}

// exec reads all of the program, since the trace does not show which pages ran.
func (s step) exec(p place) {
	if op, ok := s.named(trace.Stat, p); ok && s.errno == "ENOENT" {
		s.emit(op)
	} else if ok && !s.failed() {
		s.last++
		s.emit(trace.Op{Kind: trace.Open, Path: op.Path, File: s.last, Flags: trace.Reading})
		s.emit(trace.Op{Kind: trace.Read, File: s.last, Length: trace.MaxSize})
		s.emit(trace.Op{Kind: trace.Close, File: s.last})
	}
	if !s.failed() {
		s.processes.exec(s.process)
	}
}

func (s step) chdir(p place) {
	if op, ok := s.subject(trace.Stat, p); ok && op.Path != "" && (!s.failed() || s.errno == "ENOENT") {
		op.Result.Type = trace.Folder
		s.emit(op)
	}
	if !s.failed() {
		*s.process.cwd = s.absolute(p)
	}
}

// advance returns where a transfer began: at the offset in an argument, or else at the file's position.
func (s step) advance(f *description, offset int) int64 {
	if word := s.arg(offset); word != "" && word != "NULL" && word != "-1" {
		return s.size(offset)
	}
	began := f.position
	f.position = bounded(began + s.moved())
	return began
}

func (s step) moved() int64 {
	n, _ := s.value()
	return bounded(n)
}

func (s step) read(fd, offset, length int) {
	if f := s.open(fd); f != nil {
		op := trace.Op{Kind: trace.Read, File: f.number, Offset: s.advance(f, offset), Length: s.moved(), Result: trace.Counted(s.moved())}
		if length != none {
			op.Length = s.size(length)
		}
		s.emit(op)
	}
}

func (s step) write(fd, offset int) {
	if f := s.open(fd); f != nil {
		s.emit(trace.Op{Kind: trace.Write, File: f.number, Offset: s.advance(f, offset), Length: s.moved(), Result: trace.Counted(s.moved())})
	}
}

func (s step) copy(fromFd, fromOffset, toFd, toOffset int) {
	from, to := s.open(fromFd), s.open(toFd)
	switch {
	case s.moved() == 0:
	case from == nil || to == nil:
		s.read(fromFd, fromOffset, none)
		s.write(toFd, toOffset)
	default:
		s.emit(trace.Op{
			Kind: trace.Copy, File: from.number, Offset: s.advance(from, fromOffset),
			ToFile: to.number, ToOffset: s.advance(to, toOffset), Length: s.moved(), Result: trace.Counted(s.moved()),
		})
	}
}

func (s step) seek() {
	if f := s.open(0); f != nil {
		f.position = s.moved()
		f.listed = f.listed && f.position != 0
	}
}

// mmap reads all that is mapped, since the trace does not show which pages were touched.
func (s step) mmap() {
	if f := s.open(4); f != nil && !strings.Contains(s.arg(3), "MAP_ANON") {
		s.emit(trace.Op{Kind: trace.Read, File: f.number, Offset: s.size(5), Length: s.size(1)})
	}
}

func (s step) allocate() {
	if f := s.open(0); f != nil {
		op := trace.Op{Kind: trace.Allocate, File: f.number, Offset: s.size(2), Length: s.size(3)}
		if strings.Contains(s.arg(1), "KEEP_SIZE") {
			op.Flags |= trace.KeepSize
		}
		if strings.Contains(s.arg(1), "PUNCH_HOLE") || strings.Contains(s.arg(1), "ZERO_RANGE") {
			op.Flags |= trace.Zeroing
		}
		s.emit(op)
	}
}

// list makes one operation of all the calls that read a folder.
func (s step) list() {
	if f := s.open(0); f != nil && !f.listed {
		if f.listed = true; s.inside(f.path) != "" {
			s.emit(trace.Op{Kind: trace.List, Path: s.inside(f.path)})
		}
	}
}
