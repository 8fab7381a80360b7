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
func (tx *Tx) Rejections() (all []Rejection, err error) {
	err = tx.store.Scan(table.Key(table.Rejected), kv.End(table.Key(table.Rejected)), func(key, value []byte) bool {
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
func (tx *Tx) Dismiss(rejections []Rejection) error {
	if len(rejections) == 0 {
		return nil
	}
	var b kv.Batch
	for _, r := range rejections {
		b.Delete(rejectionKey(r.Op))
	}
	return tx.store.Write(&b)
}

// losses has the Op of each Rejection that is Lost, by its node. It is nil until it is first needed.
type losses map[volume.ID]volume.ID

func (tx *Tx) knownLosses() losses {
	if tx.lost == nil {
		tx.lost = losses{}
		noted, _ := tx.Rejections()
		for _, r := range noted {
			if r.Lost {
				tx.lost[r.Node] = r.Op
			}
		}
	}
	return tx.lost
}

// noteLosses adds the new ones, and drops those that this home turns out to have.
func (tx *Tx) noteLosses(b *kv.Batch, again Reckoning) {
	lost := map[volume.ID]bool{}
	for _, writer := range tx.knownLosses() {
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
	tx.lost = nil
}

// noteFound drops the losses that another host has made good, with the same version or its own later one.
func (tx *Tx) noteFound(b *kv.Batch, nodes []*volume.Node) {
	lost := tx.knownLosses()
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

// reject notes that the home has refused an entry, and adds to c the creations that keep its content under conflict names.
func (tx *Tx) reject(b *kv.Batch, c *outbox.Change, e *outbox.Entry) {
	if e.Unsure() {
		return
	}
	op := e.Op()
	note := Rejection{Kind: op.Kind, Path: e.Path(), Time: op.Time}
	for _, step := range op.Steps() {
		if rescue := tx.rescueOf(e, step); rescue != nil {
			c.Retries = append(c.Retries, outbox.Retry{Refused: e, Op: rescue})
			note.Kept = true
		}
	}
	b.Put(rejectionKey(op.ID), note.encode())
}

// rescueOf returns a creation of the file that a refused step wrote or named, or nil if there is no need or no way.
func (tx *Tx) rescueOf(e *outbox.Entry, step *volume.Op) *volume.Op {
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
	case step.Kind == volume.OpUpdate || step.Base.Content == content.Ref{} || !tx.cache.HasAll(step.Base.Content) || tx.takenUp(e, step.Node):
		return nil
	default:
		file.Content = step.Base.Content
	}
	return &volume.Op{
		Kind: volume.OpCreate, User: step.User, Host: step.Host, After: tx.mirror.Position().Seq, Time: step.Time,
		Node: step.Node, To: step.To, New: file, Aside: true,
	}
}

// takenUp reports whether an entry after e decides what becomes of a file.
func (tx *Tx) takenUp(e *outbox.Entry, node volume.ID) bool {
	entries := tx.outbox.About(node)
	return slices.ContainsFunc(entries[slices.Index(entries, e)+1:], func(later *outbox.Entry) bool {
		op := later.Op()
		return op.WritesContent() || op.Kind == volume.OpRename && !op.Linked || op.Kind == volume.OpRemove && !op.Linked
	})
}
