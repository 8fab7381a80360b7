package home

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// The home remembers each file that went back when a host was given up, for as long as that
// host may turn up with it. These rows outlast the history, and so do the promises that they need.

// A setback is one such file.
type setback struct{ before, after *volume.Node }

func (cu Custody) setbacksOf(file content.Ref) []byte { return file.AppendKey(cu.key(tableSetbacks)) }

func (cu Custody) setbackKey(s setback) []byte {
	return s.before.ID.AppendKey(cu.setbacksOf(s.before.Content))
}

func (cu Custody) noteSetbacks(setbacks []setback) error {
	const atOnce = 256
	for some := range slices.Chunk(setbacks, atOnce) {
		if err := cu.log.durably(func(s *section, b *kv.Batch) error {
			for _, one := range some {
				b.Put(s.custody().setbackKey(one), volume.EncodeNodes(one.before, one.after))
			}
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

// awaited returns the content that would bring a file back.
func (cu Custody) awaited() (map[content.Ref]bool, error) {
	files := map[content.Ref]bool{}
	prefix := cu.key(tableSetbacks)
	return files, cu.store.Scan(prefix, kv.End(prefix), func(key, _ []byte) bool {
		if file, ok := content.ParseKey(key[len(prefix):max(len(prefix), len(key)-volume.IDSize)]); ok {
			files[file] = true
		}
		return true
	})
}

// markAwaited keeps such content, and the promises of it, unless every host has said that it lacks it.
func (c *collection) markAwaited() error {
	files, err := c.custody().awaited()
	if err != nil {
		return err
	}
	for file := range files {
		if c.marks.has(file) {
			continue
		}
		// In this order, a file that is handed over meanwhile is found in one place or the other.
		keepers, err := c.custody().Keepers(file)
		if err != nil {
			return err
		}
		held, err := c.blocks().HasBlock(file)
		if err != nil {
			return err
		}
		if held || slices.ContainsFunc(keepers, func(k volume.Keeper) bool { return k.Condition != volume.Lacking }) {
			c.marks.add(file)
			c.onlyAwaited = append(c.onlyAwaited, file)
		}
	}
	return c.marks.descend(c.part)
}

// stopAsking spares every host, at each connection, the list of what a host lost long ago had.
func (c *collection) stopAsking() error {
	const atOnce = 1024
	for some := range slices.Chunk(c.onlyAwaited, atOnce) {
		var b kv.Batch
		for _, file := range some {
			if wanted, _ := c.store.Has(c.wants().wantedKey(file)); wanted {
				b.Delete(c.wants().wantedKey(file))
			}
		}
		if err := c.write(&b); err != nil {
			return err
		}
	}
	return nil
}

// bringBack undoes the setbacks of those files that can be had again, in the name of a host.
func (cu Custody) bringBack(k volume.Keeper, files []content.Ref) error {
	prefix := cu.key(tableSetbacks)
	first, err := kv.Firsts(cu.store, []kv.Range{{From: prefix, To: kv.End(prefix)}})
	if err != nil || first[0].Key == nil {
		return err
	}
	_, err = cu.log.extend(func(s *section) error {
		r := &comeback{
			now: volume.NewOverlay(s.at(s.head.Seq)), by: volume.Author{User: k.User, Host: k.Name},
			origin: volume.NewOrigin(), time: volume.TimeOf(time.Now()),
		}
		var undone kv.Batch
		for _, file := range files {
			setbacks, err := s.custody().undoable(file)
			if err != nil {
				return err
			}
			for _, one := range setbacks {
				if err := r.undo(one); err != nil {
					return err
				}
				undone.Delete(s.custody().setbackKey(one))
			}
		}
		for ops := r.ops; len(ops) > 0; {
			var err error
			ops, err = s.appendEntry(ops, recordNothing)
			if err != nil {
				return err
			}
		}
		if len(undone.Changes) == 0 {
			return nil
		}
		// After a crash before this, the next attempt finds the files back already.
		return s.store.Write(&undone)
	})
	return err
}

// undoable returns the setbacks of some content, if that can be had.
func (cu Custody) undoable(file content.Ref) (setbacks []setback, err error) {
	err = kv.Each(context.Background(), cu.store, cu.setbacksOf(file), func(key, value []byte) error {
		nodes, err := volume.DecodeNodes(value)
		if err != nil || len(nodes) != 2 {
			return fmt.Errorf("the record with the key %x is malformed: %w", key, kv.ErrDamaged)
		}
		setbacks = append(setbacks, setback{nodes[0], nodes[1]})
		return nil
	})
	if err != nil || len(setbacks) == 0 {
		return nil, err
	}
	available, err := cu.Available(file)
	if !available {
		return nil, err
	}
	return setbacks, err
}

// A comeback works out ordinary operations, as of a host that has seen a setback and nothing
// since. So whatever others have done to the file meanwhile is kept by the usual rules.
type comeback struct {
	// now has the effect of the operations so far.
	now    *volume.Overlay
	by     volume.Author
	origin *volume.Origin
	time   volume.Time
	ops    []*volume.Op
}

func (r *comeback) undo(s setback) error {
	was := s.before
	n, err := r.now.Node(was.ID)
	switch {
	case err != nil || n.Live() && n.Content == was.Content:
		return err
	case s.after.Live():
		values := volume.Values{Attrs: volume.Attrs{UID: was.UID, GID: was.GID, Mtime: was.Mtime}, Content: was.Content}
		update := volume.Op{Kind: volume.OpUpdate, Set: volume.SetContent | volume.SetMtime, New: values}
		return r.rewrite(update.On(s.after), was.Writer)
	case n != nil && n.Content == was.Content && n.MergedInto.IsZero():
		return r.link(was.ID, was.Links)
	}
	// The history has forgotten the file, or someone has written to it.
	create := volume.Op{Kind: volume.OpCreate, Node: was.ID, To: was.Links[0], New: was.Values()}
	writer := was.Writer
	if n != nil {
		create.Node, writer = r.origin.Next(), volume.ID{}
	}
	if err := r.rewrite(create, writer); err != nil {
		return err
	}
	return r.link(create.Node, was.Links[1:])
}

// rewrite makes a version under the stamp of its first writer, if the rules allow that. Pending
// work that rests on the version then applies as if it had never gone.
func (r *comeback) rewrite(op volume.Op, writer volume.ID) error {
	stamped := op
	stamped.Stamp = writer
	applied, err := r.do(stamped)
	if !applied && err == nil {
		_, err = r.do(op)
	}
	return err
}

func (r *comeback) link(id volume.ID, names []volume.Link) error {
	for _, name := range names {
		n, err := volume.Resolve(r.now, id)
		if n == nil || err != nil {
			return err
		}
		if _, err := r.do(volume.Op{Kind: volume.OpLink, To: name}.On(n)); err != nil {
			return err
		}
	}
	return nil
}

// do leaves out an operation that would be refused.
func (r *comeback) do(op volume.Op) (applied bool, err error) {
	op.ID, op.User, op.Host, op.Time = r.origin.Next(), r.by.User, r.by.Host, r.time
	nodes, outcome, err := volume.Apply(r.now, &op)
	if err != nil || outcome == volume.Refused {
		return false, err
	}
	for _, n := range nodes {
		r.now.Set(n)
	}
	r.ops = append(r.ops, &op)
	return true, nil
}
