package home

import (
	"cmp"
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// While a file's content is still on its way, the last version that the home has is the only one that would outlast
// the sender. That is the file's stand-in, and a collection keeps it although it drops the history around it.

func (cu Custody) standInKey(n *volume.Node) []byte {
	return n.ID.AppendKey(n.Content.AppendKey(cu.key(tableStandIns)))
}

// lastUsable returns the newest version of a path whose content passes a test, or nil. Its Seq is a state that had it.
func (s State) lastUsable(at string, usable func(content.Ref) (bool, error)) (*volume.Node, error) {
	versions, err := s.History(at, mostVersions)
	if err != nil {
		return nil, err
	}
	var files, standIns []*volume.Node
	for _, old := range versions {
		if old.Node == nil || old.Node.Kind != volume.File {
			continue
		}
		file := old.Node.Clone()
		file.Seq, files = old.Seq, append(files, file)
		if value, err := s.store.Get(s.custody().standInKey(file)); err == nil {
			standIn, err := volume.DecodeNode(value)
			if err != nil {
				return nil, err
			}
			standIns = append(standIns, standIn)
		} else if !errors.Is(err, kv.ErrNotFound) {
			return nil, err
		}
	}
	for _, file := range append(files, standIns...) {
		if can, err := usable(file.Content); can || err != nil {
			return file, err
		}
	}
	return nil, nil
}

// noteStandIns must come while the history is still there. A stationary volume's content is not on its way.
func (c *collection) noteStandIns() error {
	notice, err := c.custody().Notice()
	if err != nil || notice.Policy == volume.Stationary {
		return err
	}
	awaited := map[content.Ref]bool{}
	err = c.custody().EachPromise(func(file content.Ref, _ uint64) error {
		held, err := c.blocks().HasBlock(file)
		if !held {
			awaited[file] = true
		}
		return cmp.Or(err, context.Cause(c.ctx))
	})
	if err != nil || len(awaited) == 0 {
		return err
	}
	now := c.log.Now()
	return now.eachFileWith(awaited, func(n *volume.Node, at string) error {
		standIn, err := now.lastUsable(at, c.blocks().HasBlock)
		if standIn == nil || err != nil {
			return cmp.Or(err, context.Cause(c.ctx))
		}
		return c.log.locked(func(s *section) error {
			// The disk may be full, and a collection is the way out of that.
			b := kv.Batch{Need: kv.Urgent}
			b.Put(s.custody().standInKey(n), volume.EncodeNodes(standIn))
			return s.store.Write(&b)
		})
	})
}

// markStandIns keeps those of the kept versions whose content has yet to come.
func (c *collection) markStandIns() error {
	prefix := c.key(tableStandIns)
	err := kv.Each(c.ctx, c.store, prefix, func(key, value []byte) error {
		file, _ := content.ParseKey(key[len(prefix):max(len(prefix), len(key)-volume.IDSize)])
		if held, err := c.blocks().HasBlock(file); held || err != nil || !c.marks.has(file) {
			return err
		}
		standIn, err := volume.DecodeNode(value)
		if err == nil {
			c.marks.add(standIn.Content)
		}
		return err
	})
	return cmp.Or(err, c.marks.descend(c.part))
}
