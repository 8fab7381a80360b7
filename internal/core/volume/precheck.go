package volume

import "syscall"

// Precheck gives the error that POSIX has for op on the records that its own
// host sees. New content meets none: it is kept whatever became of its file.
func Precheck(r Records, op *Op) error {
	if err := op.Check(); err != nil {
		return err
	}
	t := &txn{records: NewOverlay(r), op: op}
	errno := t.objection(t.node(op.Node))
	if t.err == nil && errno != 0 {
		return errno
	}
	return t.err
}

func (t *txn) objection(n *Node) syscall.Errno {
	op := t.op
	switch {
	case op.Kind == OpGroup, op.Kind == OpUpdate && op.WritesContent():
		return 0
	case op.Kind == OpUpdate && n != nil:
		if !xattrsFit(n.Xattrs, op) {
			return syscall.ENOSPC
		}
		return 0
	case op.Kind != OpCreate && !n.Live():
		return syscall.ENOENT
	case op.Kind == OpRemove && n.Entries > 0:
		return syscall.ENOTEMPTY
	case op.Kind == OpRemove:
		return 0
	case op.Kind == OpLink && n.Kind == Dir:
		return syscall.EPERM
	case op.Kind == OpLink && len(n.Links) >= MaxLinks:
		return syscall.EMLINK
	}
	dir, there := t.node(op.To.Dir), t.child(op.To)
	switch {
	case !dir.Live():
		return syscall.ENOENT
	case dir.Kind != Dir:
		return syscall.ENOTDIR
	case n != nil && n.Kind == Dir && t.within(dir.ID, n.ID):
		return syscall.EINVAL
	case there == nil:
		return 0
	case there.ID != op.Other.Node || n == nil:
		return syscall.EEXIST
	case op.Kind == OpExchange:
		if t.within(op.From.Dir, there.ID) {
			return syscall.EINVAL
		}
	case n.Kind == Dir && there.Kind != Dir:
		return syscall.ENOTDIR
	case n.Kind != Dir && there.Kind == Dir:
		return syscall.EISDIR
	case there.Entries > 0:
		return syscall.ENOTEMPTY
	}
	return 0
}
