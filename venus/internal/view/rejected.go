package view

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A Rejection is a pending operation that the home has refused, or a version that it has lost. It is remembered until it is dismissed.
type Rejection struct {
	Op   volume.ID
	Kind volume.OpKind
	Path string
	Time volume.Time
	// Kept says that its content has been given a conflict name.
	Kept bool
	// Lost says that the home had made the change, and has lost it. Op is then the writer of the version.
	Lost bool
	Node volume.ID
}

func rejectionKey(op volume.ID) []byte { return op.AppendKey(table.Key(table.Rejected)) }

func (r Rejection) encode() []byte {
	var w wire.Writer
	w.Uint(uint64(r.Kind))
	w.Text(r.Path)
	w.Int(r.Time.Sec)
	w.Bool(r.Kept)
	w.Bool(r.Lost)
	w.Bytes(r.Node.AppendKey(nil))
	return w.Buf
}

// Rejections returns those that have not been dismissed, oldest first.
func (v *View) Rejections() (all []Rejection, err error) {
	err = v.store.Scan(table.Key(table.Rejected), kv.End(table.Key(table.Rejected)), func(key, value []byte) bool {
		r := wire.NewReader(value)
		all = append(all, Rejection{
			Op: volume.IDFromKey(key[1:]), Kind: volume.OpKind(r.Uint()), Path: r.Text(len(value)),
			Time: volume.Time{Sec: r.Int()}, Kept: r.Bool(), Lost: r.Bool(),
			Node: volume.IDFromKey(r.Bytes(volume.IDSize)),
		})
		return true
	})
	slices.SortStableFunc(all, func(a, b Rejection) int { return cmp.Compare(a.Time.Sec, b.Time.Sec) })
	return all, err
}

// Dismiss forgets some rejections.
func (v *View) Dismiss(rejections []Rejection) error {
	if len(rejections) == 0 {
		return nil
	}
	var b kv.Batch
	for _, r := range rejections {
		b.Delete(rejectionKey(r.Op))
	}
	return v.store.Write(&b)
}

// losses has the Op of each Rejection that is Lost, by its node. It is nil until it is first needed.
type losses map[volume.ID]volume.ID

func (v *View) knownLosses() losses {
	if v.lost == nil {
		v.lost = losses{}
		noted, _ := v.Rejections()
		for _, r := range noted {
			if r.Lost {
				v.lost[r.Node] = r.Op
			}
		}
	}
	return v.lost
}

// noteLosses adds the new ones, and drops those that this home turns out to have.
func (v *View) noteLosses(b *kv.Batch, again Reckoning) {
	lost := map[volume.ID]bool{}
	for _, writer := range v.knownLosses() {
		lost[writer] = true
	}
	for _, r := range again.Ordered {
		if lost[r.Op] {
			b.Delete(rejectionKey(r.Op))
		}
	}
	for _, r := range again.Lost {
		b.Put(rejectionKey(r.Op), r.encode())
	}
	v.lost = nil
}

// noteFound drops the losses that another host has made good, with the same version or its own later one.
func (v *View) noteFound(b *kv.Batch, nodes []*volume.Node) {
	lost := v.knownLosses()
	for i := 0; i < len(nodes) && len(lost) > 0; i++ {
		n := nodes[i]
		// The version may have become a conflict copy.
		for _, id := range []volume.ID{n.ID, n.Original} {
			if writer, noted := lost[id]; noted && n.Writer.Origin == writer.Origin && n.Writer.Counter >= writer.Counter {
				b.Delete(rejectionKey(writer))
				delete(lost, id)
			}
		}
	}
}

// reject notes the refused entries among some results, which a plan is about to
// remove, and adds to it the creations that keep their content under conflict names.
func (v *View) reject(b *kv.Batch, plan *outbox.Plan, results []volume.Result) {
	for _, r := range results {
		e := v.queue.Find(r.Op)
		if e == nil || r.Outcome != volume.Refused || e.Unsure {
			continue
		}
		note := Rejection{Kind: e.Op.Kind, Path: e.Path, Time: e.Op.Time}
		for _, step := range e.Op.Steps() {
			if rescue := v.rescueOf(e, step); rescue != nil {
				v.queue.Retry(plan, e, rescue)
				note.Kept = true
			}
		}
		b.Put(rejectionKey(r.Op), note.encode())
	}
}

// rescueOf returns a creation of the file that a refused step wrote or named, or nil if there is no need or no way.
func (v *View) rescueOf(e *outbox.Entry, step *volume.Op) *volume.Op {
	file := volume.Values{Kind: volume.File, Attrs: volume.Attrs{Mode: 0o600, Atime: step.Time, Mtime: step.Time}}
	if step.Seen != nil {
		file.Mode, file.UID, file.GID = step.Seen.Mode, step.Seen.UID, step.Seen.GID
	}
	switch {
	case step.Aside || volume.CheckName(step.To.Name) != nil:
		return nil
	case step.WritesContent() && step.Kind == volume.OpCreate:
		file.Attrs, file.Content = step.New.Attrs, step.New.Content
	case step.WritesContent():
		file.Content = step.New.Content
	case step.Kind == volume.OpUpdate || step.Base.Content == content.Ref{} || !v.cache.HasAll(step.Base.Content) || v.takenUp(e, step.Node):
		return nil
	default:
		file.Content = step.Base.Content
	}
	return &volume.Op{
		Kind: volume.OpCreate, User: step.User, Host: step.Host, After: v.mirror.Position().Seq, Time: step.Time,
		Node: step.Node, To: step.To, New: file, Aside: true,
	}
}

// takenUp reports whether an entry after e decides what becomes of a file.
func (v *View) takenUp(e *outbox.Entry, node volume.ID) bool {
	entries := v.queue.About(node)
	return slices.ContainsFunc(entries[slices.Index(entries, e)+1:], func(later *outbox.Entry) bool {
		op := later.Op
		return op.WritesContent() || op.Kind == volume.OpRename && !op.Linked || op.Kind == volume.OpRemove && !op.Linked
	})
}
