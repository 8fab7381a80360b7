package snapshot

import (
	"syscall"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// failed learns from the errors that only something's presence explains.
func (m *model) failed(op *trace.Op, s spot) {
	if op.To != "" {
		if op.Result.Errno != syscall.EEXIST && op.Result.Errno != syscall.ENOTEMPTY {
			return
		}
		m.exists(s.node, "")
		s = m.walk(op.To, false)
	}
	switch errno := op.Result.Errno; {
	case s.node == nil:
	case errno == syscall.EISDIR:
		m.exists(s.node, trace.Folder)
	case errno == syscall.ENOTEMPTY:
		m.exists(s.node, trace.Folder)
		s.node.lacksChild = s.node.lacksChild || !s.node.hasChild()
	case errno == syscall.EEXIST && op.Kind == trace.Mkdir:
		m.exists(s.node, "")
		s.node.likelyFolder = true
	case errno == syscall.EEXIST, errno == syscall.ENODATA, errno == syscall.EINVAL && op.Kind == trace.Readlink:
		m.exists(s.node, "")
	case errno == syscall.ENOTDIR && (op.Flags.Has(trace.FolderOnly) || op.Kind == trace.Rmdir || op.Kind == trace.List):
		m.exists(s.node, trace.File)
	case errno == syscall.ENOTDIR:
		m.exists(s.folder, trace.File)
	case errno == syscall.ENOENT && s.folder != nil:
		s.folder.likelyFolder = true
	}
}

func (n *node) hasChild() bool {
	for _, child := range n.children {
		if child != nil && (child.needed || child.made || child.origin == "") {
			return true
		}
	}
	return false
}
