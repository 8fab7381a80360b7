package snapshot

import (
	"path"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// A model follows a trace, and learns from each result what must have been there.
type model struct {
	tree
	open     map[trace.Descriptor]openFile
	searched map[string]bool
}

type openFile struct {
	*node
	appends bool
}

func newModel(links map[string]string) *model {
	root := &node{origin: ".", kind: trace.Folder}
	return &model{tree: tree{root: root, links: links}, open: map[trace.Descriptor]openFile{}, searched: map[string]bool{}}
}

func follows(op *trace.Op) bool {
	switch op.Kind {
	case trace.Open:
		return !op.Flags.Has(trace.NoFollow | trace.Exclusive)
	case trace.Stat, trace.List, trace.Search, trace.Fsync, trace.Truncate, trace.Chmod, trace.Touch, trace.GetXattr, trace.SetXattr, trace.RemoveXattr:
		return !op.Flags.Has(trace.NoFollow)
	}
	return false
}

func (m *model) take(op *trace.Op) error {
	s := spot{node: m.open[op.File].node}
	if op.Path != "" {
		s = m.walk(op.Path, follows(op))
		m.search(path.Dir(op.Path))
	}
	if op.To != "" {
		m.search(path.Dir(op.To))
	}
	if op.Result.Failed() {
		m.failed(op, s)
	} else if !m.changedNames(op, s) && s.node != nil {
		m.used(op, s.node)
	}
	return nil
}

func (m *model) search(dir string) {
	for ; !m.searched[dir]; dir = path.Dir(dir) {
		m.searched[dir] = true
	}
}

// changedNames reports whether the operation is one that can change a folder.
func (m *model) changedNames(op *trace.Op, s spot) bool {
	switch op.Kind {
	case trace.Open:
		m.opened(op, s)
	case trace.Close:
		delete(m.open, op.File)
	case trace.Mkdir:
		m.create(s, trace.Folder, op.Result.Unknown)
	case trace.Mkfifo:
		m.create(s, trace.Special, false)
	case trace.Symlink:
		m.create(s, trace.Symbolic, false).target = op.Text
	case trace.Rmdir:
		m.exists(s.node, trace.Folder)
		m.place(s, nil)
	case trace.Unlink:
		m.exists(s.node, "")
		m.place(s, nil)
	case trace.RemoveAll:
		// It succeeds also if there was nothing to remove.
		if s.folder != nil {
			s.folder.set(s.name, nil)
		}
	case trace.Rename:
		m.rename(op, s, m.walk(op.To, false))
	case trace.Link:
		if m.exists(s.node, trace.File); s.node != nil && s.node.kind != trace.Folder {
			// Names that were only supposed below it would have two paths each.
			s.node.children = nil
			m.place(m.walk(op.To, false), s.node)
		}
	default:
		return false
	}
	return true
}

// create makes a node. If the operation would have taken one that was there,
// later results may yet show that one was.
func (m *model) create(s spot, kind trace.Type, orTake bool) *node {
	n := s.node
	if n == nil || !orTake {
		n = &node{}
	}
	if n.made = n.made || !n.needed; n.kind == "" {
		n.kind = kind
	}
	m.place(s, n)
	return n
}

func (m *model) rename(op *trace.Op, from, to spot) {
	if m.exists(from.node, ""); from.node == nil || from.folder == nil || to.folder == nil || from.node == to.node {
		return
	}
	var back *node
	if op.Flags.Has(trace.Exchange) {
		back = to.node
		m.exists(back, "")
	}
	from.folder.set(from.name, nil)
	m.place(from, back)
	m.place(to, from.node)
}

func (m *model) opened(op *trace.Op, s spot) {
	n := s.node
	switch {
	case op.Flags.Has(trace.Nameless):
		m.exists(n, trace.Folder)
		n = &node{kind: trace.File}
	case op.Flags.Has(trace.Creating):
		n = m.create(s, trace.File, !op.Flags.Has(trace.Exclusive))
	case op.Flags.Has(trace.FolderOnly):
		m.exists(n, trace.Folder)
	}
	if m.open[op.File] = (openFile{n, op.Flags.Has(trace.Appending)}); n == nil {
		return
	}
	if n.resized = n.resized || op.Flags.Has(trace.Truncating); op.Flags.Has(trace.Reading | trace.Writing) {
		n.opened, n.used = true, n.used || !n.resized
	}
	m.saw(n, op.Result)
}

func (m *model) saw(n *node, r trace.Result) {
	if r.Type == trace.Symbolic {
		m.isLink(n, "", r.Size)
	} else if m.exists(n, r.Type); r.Type == trace.File {
		m.reaches(n, r.Size)
	}
}

// used takes an operation that leaves all names as they are.
func (m *model) used(op *trace.Op, n *node) {
	if op.Result.Unknown {
		return
	}
	switch m.saw(n, op.Result); op.Kind {
	case trace.List, trace.Search:
		m.exists(n, trace.Folder)
		m.search(op.Path)
	case trace.Readlink:
		const usual = 12
		m.isLink(n, op.Result.Target, usual)
	case trace.Read, trace.Copy:
		if op.Result.Size > 0 {
			m.reaches(n, op.Offset+op.Result.Size)
		}
		if to := m.open[op.ToFile]; to.node != nil {
			to.wrote(op.ToOffset, op.Length)
		}
	case trace.Write:
		m.open[op.File].wrote(op.Offset, op.Length)
	case trace.Allocate:
		if !op.Flags.Has(trace.KeepSize) {
			n.written = max(n.written, op.Offset+op.Length)
		}
	case trace.Truncate:
		n.resized = true
	case trace.GetXattr, trace.SetXattr, trace.RemoveXattr:
		m.xattr(op, n)
	}
}

func (f openFile) wrote(offset, length int64) {
	if f.appends {
		f.appended, f.written = f.appended+length, f.written+length
	} else if length > 0 {
		f.written = max(f.written, offset+length)
	}
}

func (m *model) xattr(op *trace.Op, n *node) {
	if n.xattrs == nil {
		n.xattrs, n.changed = map[string]int64{}, map[string]bool{}
	}
	if op.Kind != trace.SetXattr && !n.changed[op.Text] && n.origin != "" {
		n.xattrs[op.Text] = max(n.xattrs[op.Text], op.Result.Size)
		m.need(n)
	}
	n.changed[op.Text] = n.changed[op.Text] || op.Kind != trace.GetXattr
}
