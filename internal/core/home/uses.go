package home

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A Use is a version of a file.
type Use = volume.Use

// EachUse visits the kept versions whose content is wanted. Of those of one file
// that have the same content in a row, it takes the newest. Both may use the volume.
func (lg *Log) EachUse(ctx context.Context, wanted func(content.Ref) (bool, error), visit func(Use) error) error {
	var (
		rows  spans
		later = new(volume.Node)
	)
	return kv.Each(ctx, lg.store, lg.key(tableNodes), func(key, value []byte) error {
		n, err := volume.DecodeNode(value)
		if err != nil {
			return nil // it names nothing, and is for Verify
		}
		end, present := rows.until(key)
		first := lg.retained().atOrAfter(n.Seq)
		if first >= end || !n.Live() || n.Content.IsHole() || later.ID == n.ID && later.Content == n.Content {
			return nil
		}
		later = n
		if yes, err := wanted(n.Content); !yes || err != nil {
			return err
		} else if !present {
			return visit(Use{Content: n.Content, Path: lg.at(first).pathOf(n.Links...), Version: first})
		}
		return visit(Use{Content: n.Content, Path: lg.at(max(n.Seq, lg.Now().seq)).pathOf(n.Links...)})
	})
}

// BlockTable starts the keys of the volume's blocks, each of which ends with its ref.
func (bs Blocks) BlockTable() []byte { return bs.key(tableBlocks) }

// A Role is what a row of a volume's tables has to do with some content.
type Role uint8

// In the order of keys, a volume's blocks come before its promises, and those before its versions.
const (
	NoRole Role = iota
	IsBlock
	IsPromise
	IsVersion
)

// ContentOf returns what a row holds, promises or names. The key is without the volume's prefix.
func ContentOf(key, value []byte) (content.Ref, Role) {
	switch {
	case len(key) == 0:
	case key[0] == tableBlocks:
		if ref, ok := content.ParseKey(key[1:]); ok {
			return ref, IsBlock
		}
	case key[0] == tablePromises && len(key) > 1+keeperIDSize:
		file, _ := parsePromise(key[1:])
		return file, IsPromise
	case key[0] == tableNodes:
		if n, err := volume.DecodeNode(value); err == nil && n.Live() && !n.Content.IsHole() {
			return n.Content, IsVersion
		}
	}
	return content.Ref{}, NoRole
}
