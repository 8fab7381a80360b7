package tree

import (
	"maps"
	"strings"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A git command reads some files and then changes others, by name. If another host's turn came in between, it might
// give the new state a ref to objects that only the old one has. So it may change nothing more in that set.

// A visit is one process's work in a set, which rests on the state that a mark names.
type visit struct {
	mark *volume.SetMark
	// A git command's visit lasts as long as the process, which its start time tells from a later one of the same id.
	started string
	// Other programs may run for days, and only show that they are at work by adding objects. Their visits have an end.
	until time.Time
}

type visitor struct {
	pid    uint32
	anchor volume.ID
}

// longestStep is how long a program is given to name an object that it has added.
const longestStep = 5 * time.Second

// lasts reports whether a process is still on a visit, which may be the zero one.
func (v visit) lasts(pid uint32) bool {
	return time.Now().Before(v.until) || v.started != "" && v.started == describeProcess(pid).started
}

// beginVisit is for a file that has been opened for reading. Every git command begins with HEAD. It takes the lock.
func (t *Tree) beginVisit(n *volume.Node) {
	if t.caller == 0 || len(n.Links) == 0 || n.Links[0].Name != volume.GitHead {
		return
	}
	p := describeProcess(t.caller)
	if p.name != "git" && !strings.HasPrefix(p.name, "git-") {
		return
	}
	parentStarted, begun := describeProcess(p.parent).started, false
	_ = t.with(func(tx *view.Tx) error {
		mark := tx.Mark(tx.Member(n.Links[0]))
		if mark == nil || t.handles.visits[visitor{t.caller, mark.Anchor}].started == p.started {
			return nil
		}
		// A command's helpers act on what it has told them.
		if v := t.handles.visits[visitor{p.parent, mark.Anchor}]; v.started != "" && v.started == parentStarted {
			mark = v.mark
		}
		t.handles.visits[visitor{t.caller, mark.Anchor}], begun = visit{mark: mark, started: p.started}, true
		return nil
	})
	if begun {
		t.endVisits()
		t.handles.awaitWatcher()
	}
}

// noteVisit is for an operation that has been done. It needs the tree's lock.
func (t *Tree) noteVisit(tx *view.Tx, op *volume.Op) {
	if t.caller == 0 || op.In == nil || op.In.Kind != volume.Git {
		return
	}
	who := visitor{t.caller, op.In.Anchor}
	if t.handles.visits[who].started == "" && tx.Member(op.To).Role == volume.Object {
		now := time.Now()
		maps.DeleteFunc(t.handles.visits, func(_ visitor, v visit) bool { return v.started == "" && now.After(v.until) })
		t.handles.visits[who] = visit{mark: op.In, until: now.Add(longestStep)}
	}
}

// endVisits forgets those that are over, once there are many. It takes the lock.
func (t *Tree) endVisits() {
	const many = 32
	var over map[visitor]visit
	t.handles.lock()
	if len(t.handles.visits) >= many {
		over = maps.Clone(t.handles.visits)
	}
	t.handles.unlock()
	// Asking about a process may wait for it, and it for the tree.
	maps.DeleteFunc(over, func(who visitor, v visit) bool { return v.lasts(who.pid) })
	defer t.handles.lock()()
	maps.DeleteFunc(t.handles.visits, func(who visitor, v visit) bool { return over[who] == v })
}

// mayChange refuses a name in a set whose state is no longer the one that the caller found. It needs the tree's lock.
func (t *Tree) mayChange(tx *view.Tx, name volume.Link) error {
	for who, v := range t.handles.visits {
		if who.pid != t.caller || name.Name == "" || tx.Fits(v.mark) || !v.lasts(who.pid) {
			continue
		}
		if anchor, _ := tx.Node(who.anchor); anchor != nil {
			m := tx.Member(name)
			if m.Anchor != nil && (m.Anchor.ID == anchor.ID || m.Anchor.ID == anchor.MergedInto) {
				// The kernel would answer ESTALE by trying again.
				return syscall.EBUSY
			}
		}
	}
	return nil
}
