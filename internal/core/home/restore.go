package home

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A restorer works out ordinary operations that bring the tree back to an
// earlier state. So the tree is valid at every step, and what another host does
// meanwhile is kept by the usual rules. Its first error sticks.
type restorer struct {
	then State
	// now has the effect of the operations so far.
	now    *volume.Overlay
	origin *volume.Origin
	author volume.Author
	time   volume.Time
	// remade has the new ID of each folder that had been deleted, and of each file that had been forgotten.
	remade map[volume.ID]volume.ID

	ops []*volume.Op
	err error
}

// Restore passes a restoration's operations to commit, in batches. Its cost follows what it undoes.
func (lg *Log) Restore(wanted volume.Restoration, commit func([]*volume.Op) error) error {
	then, errThen := lg.At(wanted.To)
	now, errNow := lg.At(wanted.From)
	if err := cmp.Or(errThen, errNow); err != nil {
		return err
	}
	horizon := lg.Horizon()
	changed, err := lg.changedBetween(then.seq, now.seq)
	if err != nil {
		return then.Confirm(err)
	}
	r := &restorer{then: then, now: volume.NewOverlay(now), origin: volume.OriginAt(wanted.Origin), author: wanted.Author, time: volume.TimeOf(time.Now()), remade: map[volume.ID]volume.ID{}}
	r.restore(slices.DeleteFunc(slices.Collect(maps.Keys(changed)), volume.ID.ReadOnly))
	for _, op := range r.ops {
		r.checkContent(op)
	}
	r.err = now.Confirm(then.Confirm(r.err))
	for batch := range slices.Chunk(r.ops, volume.MaxOpsPerMessage/2) {
		if r.err == nil {
			r.err = commit(batch)
		}
	}
	if r.err == nil && lg.Horizon() != horizon {
		return ErrDisturbed
	}
	return r.err
}

// ErrDisturbed says that deleted files, which a restoration would bring back, may have been collected under it.
var ErrDisturbed = errors.New("history was being collected meanwhile; restore the snapshot again")

// changedBetween returns the root, and the nodes that have had a version after one state and up to another.
func (lg *Log) changedBetween(then, now uint64) (map[volume.ID]bool, error) {
	changed := map[volume.ID]bool{volume.Root: true}
	if then >= lg.Horizon() {
		return changed, lg.eachRecord(then, now, func(record logRecord) bool {
			for _, id := range record.nodes {
				changed[id] = true
			}
			return true
		})
	}
	// The log no longer says.
	prefix := lg.key(tableNodes)
	return changed, lg.store.Scan(prefix, kv.End(prefix), func(key, _ []byte) bool {
		if version := versionOf(key); version > then && version <= now {
			changed[volume.IDFromKey(key[len(prefix):])] = true
		}
		return true
	})
}

// ErrWithLostHost says that a restoration needs content that has gone with a host.
var ErrWithLostHost = errors.New("only a lost host has it, so nothing was restored; copy what you need from .snapshots")

// checkContent finds early what would stop the commits halfway.
func (r *restorer) checkContent(op *volume.Op) {
	if r.err != nil || op.New.Content.IsHole() {
		return
	}
	keepers, errKeepers := r.then.custody().Keepers(op.New.Content)
	if r.err = errKeepers; len(keepers) == 0 {
		return
	}
	available, err := r.then.custody().Available(op.New.Content)
	if r.err = cmp.Or(r.err, err); r.err == nil && !available {
		path, _, _ := volume.Path(r.now, r.node(r.now, op.Node))
		r.err = fmt.Errorf("%q: %w", path, ErrWithLostHost)
	}
}

func (r *restorer) restore(changed []volume.ID) {
	present := r.live(r.now, changed)
	for _, n := range present {
		r.takeTurn(n, r.node(r.then, n.ID))
	}
	// Deepest first, so that a folder is empty by its turn.
	for _, n := range slices.Backward(present) {
		r.vacate(r.node(r.now, n.ID), r.node(r.then, n.ID))
	}
	wanted := r.live(r.then, changed)
	for _, n := range wanted {
		r.place(n)
	}
	// Folders' times come last, since every change in one sets them.
	for _, n := range wanted {
		r.update(r.node(r.now, r.id(n.ID)), n)
	}
}

func (r *restorer) node(records volume.Records, id volume.ID) *volume.Node {
	n, err := records.Node(id)
	r.err = cmp.Or(r.err, err)
	return n
}

func (r *restorer) id(then volume.ID) volume.ID { return cmp.Or(r.remade[then], then) }

// live returns those of some nodes that exist: the folders from the top down, and then the rest.
func (r *restorer) live(records volume.Records, ids []volume.ID) (nodes []*volume.Node) {
	const last = 1 << 30
	depth := map[volume.ID]int{}
	for _, id := range ids {
		n := r.node(records, id)
		if !n.Live() {
			continue
		}
		if nodes, depth[id] = append(nodes, n), last; n.Kind == volume.Dir {
			path, _, err := volume.Path(records, n)
			depth[id], r.err = strings.Count(path, "/")+len(n.Links), cmp.Or(r.err, err)
		}
	}
	slices.SortFunc(nodes, func(a, b *volume.Node) int {
		return cmp.Or(cmp.Compare(depth[a.ID], depth[b.ID]), cmp.Compare(a.ID.Origin, b.ID.Origin), cmp.Compare(a.ID.Counter, b.ID.Counter))
	})
	return nodes
}

func (r *restorer) do(op volume.Op) {
	op.ID, op.User, op.Host, op.Time = r.origin.Next(), r.author.User, r.author.Host, r.time
	if r.err != nil {
		return
	}
	var nodes []*volume.Node
	nodes, _, r.err = volume.Apply(r.now, &op)
	for _, n := range nodes {
		r.now.Set(n)
	}
	r.ops = append(r.ops, &op)
}

// takeTurn keeps other hosts' pending work in a set from mixing with its restored state.
func (r *restorer) takeTurn(n, was *volume.Node) {
	if n.Turn.Kind == 0 || !was.Live() || was.Turn == n.Turn {
		return
	}
	mark := volume.Member{Anchor: n, Kind: n.Turn.Kind}.Mark(r.origin.Next().Origin)
	r.do(volume.Op{Kind: volume.OpUpdate, In: mark}.On(n))
}

// aside is where a node waits between its wrong name and its right one.
func (r *restorer) aside(id volume.ID) volume.Link {
	return volume.Link{Dir: volume.Root, Name: ".restoring-" + id.String()}
}

// vacate takes from a node the names that it did not have.
func (r *restorer) vacate(n, was *volume.Node) {
	for _, l := range n.Names() {
		switch n := r.node(r.now, n.ID); {
		case r.err != nil || slices.Contains(was.Names(), l) || was.Live() && l == r.aside(n.ID):
		case was.Live() && len(n.Links) == 1:
			r.do(volume.Op{Kind: volume.OpRename, From: l, To: r.aside(n.ID)}.On(n))
		default:
			r.do(volume.Op{Kind: volume.OpRemove, From: l}.On(n))
		}
	}
}

// place gives a node the names that it had.
func (r *restorer) place(was *volume.Node) {
	for _, l := range was.Links {
		l.Dir = r.id(l.Dir)
		switch n := r.node(r.now, r.id(was.ID)); {
		case slices.Contains(n.Names(), l):
		case slices.Contains(n.Names(), r.aside(was.ID)):
			r.do(volume.Op{Kind: volume.OpRename, From: r.aside(n.ID), To: l}.On(n))
		case n == nil || n.Kind == volume.Dir || !n.MergedInto.IsZero():
			r.remade[was.ID] = r.origin.Next()
			r.do(volume.Op{Kind: volume.OpCreate, Node: r.remade[was.ID], To: l, New: was.Values()})
		default:
			r.do(volume.Op{Kind: volume.OpLink, To: l}.On(n))
		}
	}
}

func (r *restorer) update(n, was *volume.Node) {
	if !n.Live() {
		return
	}
	op := volume.Op{Kind: volume.OpUpdate}
	if !slices.Equal(n.Xattrs, was.Xattrs) && len(n.Xattrs) > 0 {
		op.Set, op.New.Xattrs = volume.RemoveXattrs, n.Xattrs
		r.do(op.On(n))
		n = cmp.Or(r.node(r.now, n.ID), n)
	}
	op.Set, op.New = 0, volume.Values{Attrs: was.Attrs}
	if n.Attrs != was.Attrs {
		op.Set |= volume.SetMode | volume.SetUID | volume.SetGID | volume.SetAtime | volume.SetMtime
	}
	if n.Content != was.Content {
		op.Set, op.New.Content = op.Set|volume.SetContent, was.Content
	}
	if !slices.Equal(n.Xattrs, was.Xattrs) && len(was.Xattrs) > 0 {
		op.Set, op.New.Xattrs = op.Set|volume.SetXattrs, was.Xattrs
	}
	if n.InConflict() && !was.InConflict() {
		op.Set |= volume.Settle
	}
	if op.Set != 0 {
		r.do(op.On(n))
	}
}
