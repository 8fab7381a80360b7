package strace

import (
	"cmp"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// A machine turns calls into operations.
type machine struct {
	survey    *Survey
	root      string
	visit     trace.Visit
	processes processes
	outside   int
	last      trace.Descriptor
	ops       []trace.Op
}

// A step is one call by one process.
type step struct {
	*machine
	*call
	process *process
}

func (m *machine) take(c *call) error {
	switch {
	case c.name == exited && c.pid != 0:
		m.processes.exit(c.pid)
	case c.name == exited, c.returned == "?" && c.firstLine != c.line:
		// A call that never returned may be of a process that is gone by now.
	default:
		step{m, c, m.processes.get(c.pid)}.run()
	}
	if c.problem != nil {
		return trace.BadLine(c.line, c.problem)
	}
	for _, file := range m.processes.closed {
		m.ops = append(m.ops, trace.Op{Kind: trace.Close, File: file})
	}
	ops := m.ops
	m.ops, m.processes.closed = m.ops[:0], nil
	for i := range ops {
		ops[i].Line, ops[i].At = c.line, c.at
		if err := ops[i].Check(); err != nil {
			return trace.BadLine(c.line, err)
		} else if err := m.visit(&ops[i]); err != nil {
			return err
		}
	}
	return nil
}

func (s step) run() {
	starts := s.firstLine == s.line
	_, succeeded := s.value()
	switch handle := handlers[s.name]; {
	// These take effect before they return, and other processes may show that first.
	case s.forks() && starts:
		child, _ := s.value()
		if pid := cmp.Or(int(child), s.survey.children[s.line]); pid > 0 {
			s.processes.fork(s.process, pid, s.arguments)
		}
	case s.name == "close" && starts:
		s.processes.set(s.process, s.number(0), nil, false)
	case (s.name == "exit_group" || s.name == "exit") && starts:
		s.leave()
	case handle == nil || s.unfinished:
	case succeeded || s.returned == "-1" && trace.Errno(s.errno) != 0 && !incidental[s.errno]:
		handle(s)
	}
}

// incidental are the errors that say nothing about a file system.
var incidental = map[string]bool{"EINTR": true, "EFAULT": true, "EBADF": true, "ENOSYS": true, "EMFILE": true, "EAGAIN": true, "ENOMEM": true}

// leave does not wait for the line that tells of an exit, which -qq leaves out.
func (s step) leave() {
	if s.name == "exit_group" {
		s.processes.endThreads(s.process)
	}
	for pid, p := range s.processes.byPid {
		if p == s.process {
			s.processes.exit(pid)
		}
	}
}

func (s step) failed() bool { return s.errno != "" }

func (s step) emit(op trace.Op) {
	if s.failed() {
		op.Result = trace.Result{Errno: trace.Errno(s.errno)}
	}
	s.ops = append(s.ops, op)
}

// join is path.Join, with "" for a folder that is not known.
func join(dir, name string) string {
	if path.IsAbs(name) {
		return path.Clean(name)
	} else if dir == "" {
		return ""
	}
	return path.Join(dir, name)
}

func below(dir, at string) (rest string, ok bool) {
	if at == dir {
		return ".", true
	}
	return strings.CutPrefix(at, strings.TrimSuffix(dir, "/")+"/")
}

var machinery = regexp.MustCompile(`^(dev|proc|sys)(/|$)`)

// inside returns an absolute path as the trace's, or "" if it is not below the root.
func (m *machine) inside(at string) string {
	rest, ok := below(m.root, at)
	if !ok || strings.Contains(rest, "\x00") || m.root == "/" && machinery.MatchString(rest) {
		m.outside++
		return ""
	}
	return rest
}

// file returns what a descriptor argument stands for, or nil.
func (s step) file(i int) *description { return s.process.files.byNumber[s.number(i)].description }

// open is file for a successful call on one in the folder.
func (s step) open(i int) *description {
	if f := s.file(i); f != nil && f.number != 0 && !s.failed() {
		return f
	}
	return nil
}

// A place says which arguments name a file: a folder's descriptor, a path or both.
type place struct{ dir, name int }

const none = -1

func byPath(i int) place { return place{none, i} }
func at(i int) place     { return place{i, i + 1} }
func byFile(i int) place { return place{i, none} }

// absolute returns the path at a place, or "" if it cannot be known.
func (s step) absolute(p place) string {
	name, ok := text(s.arg(p.name))
	if !ok && p.name != none && s.arg(p.name) != "NULL" {
		if !s.failed() {
			s.complain(p.name, "a whole path")
		}
		return ""
	}
	dir := *s.process.cwd
	if p.dir != none && !strings.HasPrefix(s.arg(p.dir), "AT_FDCWD") {
		if dir = annotation(s.arg(p.dir)); s.file(p.dir) != nil {
			dir = s.file(p.dir).path
		}
	}
	if name == "" && s.failed() {
		return ""
	}
	return join(dir, name)
}

// subject returns an operation on the file at a place, by path or by descriptor.
func (s step) subject(kind trace.Kind, p place) (op trace.Op, ok bool) {
	op.Kind = kind
	name, named := text(s.arg(p.name))
	if fd, own := strings.CutPrefix(name, "/proc/self/fd/"); own && kind != trace.Lstat && kind != trace.Readlink {
		n, _ := strconv.ParseInt(fd, 10, 64)
		if f := s.process.files.byNumber[n].description; f != nil && !s.failed() {
			op.File = f.number
		}
		return op, op.File != 0
	}
	if (p.name == none || named && name == "" || s.arg(p.name) == "NULL") && p.dir != none && !strings.HasPrefix(s.arg(p.dir), "AT_FDCWD") {
		if f := s.open(p.dir); f != nil {
			op.File = f.number
		}
		return op, op.File != 0
	}
	op.Path = s.inside(s.absolute(p))
	return op, op.Path != ""
}

// named returns an operation that needs a path.
func (s step) named(kind trace.Kind, p place) (op trace.Op, ok bool) {
	op = trace.Op{Kind: kind, Path: s.inside(s.absolute(p))}
	return op, op.Path != ""
}
