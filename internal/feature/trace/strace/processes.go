package strace

import (
	"maps"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// A description is an open file, which any number of descriptors share.
type description struct {
	// number is zero for a file outside the folder.
	number     trace.Descriptor
	path       string
	position   int64
	listed     bool
	references int
}

type descriptor struct {
	*description
	closeOnExec bool
}

// A table is the descriptors of one or more processes.
type table struct {
	byNumber map[int64]descriptor
	users    int
}

type process struct {
	// born orders processes by age, and group is that of its first thread.
	born, group int
	files       *table
	cwd         *string
}

// processes follows what the kernel keeps for each of them.
type processes struct {
	// start is the working directory of a process whose birth was not seen.
	start  string
	byPid  map[int]*process
	births int
	// closed collects the files whose last descriptor has gone.
	closed []trace.Descriptor
}

// get returns the process that a line is about. strace leaves the number out
// while there is only one, and a child that it has yet to attach to does not count.
func (ps *processes) get(pid int) *process {
	if p := ps.byPid[pid]; p != nil {
		return p
	}
	if first := ps.byPid[0]; first != nil {
		delete(ps.byPid, 0)
		ps.byPid[pid] = first
		return first
	}
	if pid == 0 && len(ps.byPid) > 0 {
		return slices.MinFunc(slices.Collect(maps.Values(ps.byPid)), func(a, b *process) int { return a.born - b.born })
	}
	return ps.add(pid, &process{files: &table{byNumber: map[int64]descriptor{}}, cwd: new(ps.start)})
}

func (ps *processes) add(pid int, p *process) *process {
	if ps.exit(pid); ps.byPid == nil {
		ps.byPid = map[int]*process{}
	}
	ps.births++
	if p.born = ps.births; p.group == 0 {
		p.group = p.born
	}
	p.files.users++
	ps.byPid[pid] = p
	return p
}

func (ps *processes) fork(parent *process, pid int, flags string) {
	child := &process{files: parent.files, cwd: parent.cwd}
	if !strings.Contains(flags, "CLONE_FILES") {
		child.files = parent.files.copy()
	}
	if !strings.Contains(flags, "CLONE_FS") {
		child.cwd = new(*parent.cwd)
	}
	if strings.Contains(flags, "CLONE_THREAD") {
		child.group = parent.group
	}
	ps.add(pid, child)
}

func (t *table) copy() *table {
	for _, d := range t.byNumber {
		d.references++
	}
	return &table{byNumber: maps.Clone(t.byNumber)}
}

func (ps *processes) exit(pid int) {
	p := ps.byPid[pid]
	if p == nil {
		return
	}
	delete(ps.byPid, pid)
	if p.files.users--; p.files.users == 0 {
		ps.closeIf(p, func(int64, descriptor) bool { return true })
	}
}

// endThreads ends the others of a process's threads.
func (ps *processes) endThreads(p *process) {
	for _, pid := range slices.Sorted(maps.Keys(ps.byPid)) {
		if other := ps.byPid[pid]; other != p && other.group == p.group {
			ps.exit(pid)
		}
	}
}

func (ps *processes) exec(p *process) {
	if ps.endThreads(p); p.files.users > 1 {
		p.files.users--
		p.files = p.files.copy()
		p.files.users = 1
	}
	ps.closeIf(p, func(_ int64, d descriptor) bool { return d.closeOnExec })
}

// set makes a descriptor stand for a file, or for nothing known if that is nil.
func (ps *processes) set(p *process, fd int64, file *description, closeOnExec bool) {
	old := p.files.byNumber[fd].description
	if delete(p.files.byNumber, fd); file != nil {
		file.references++
		p.files.byNumber[fd] = descriptor{file, closeOnExec}
	}
	if old != nil {
		if old.references--; old.references == 0 && old.number != 0 {
			ps.closed = append(ps.closed, old.number)
		}
	}
}

func (ps *processes) closeIf(p *process, goes func(int64, descriptor) bool) {
	for _, fd := range slices.Sorted(maps.Keys(p.files.byNumber)) {
		if goes(fd, p.files.byNumber[fd]) {
			ps.set(p, fd, nil, false)
		}
	}
}

// rename lets open files and working directories move along with their names.
func (ps *processes) rename(from, to string, exchange bool) {
	paths := map[*string]bool{}
	for _, p := range ps.byPid {
		paths[p.cwd] = true
		for _, d := range p.files.byNumber {
			paths[&d.path] = true
		}
	}
	for at := range paths {
		if rest, ok := below(from, *at); ok {
			*at = join(to, rest)
		} else if rest, ok := below(to, *at); ok && exchange {
			*at = join(from, rest)
		}
	}
}
