package carry

import (
	"cmp"
	"path"
	"slices"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A claim is one item's need for space.
type claim struct {
	*item
	priority int
	// has is what its copy takes now and would give up, and wants what a current one takes.
	has, wants int64
	// current says that it needs no writing, and so cannot be refused, only evicted.
	current bool
	verdict verdict
}

type verdict uint8

const (
	granted verdict = iota
	// A refused item keeps the copy that it has, and an evicted one loses it.
	refused
	evicted
)

// ration shares out the free space by priority. A copy is evicted only for
// something more important, so that a full device is not rewritten each time.
func ration(claims []*claim, free int64) {
	claims = slices.Clone(claims)
	slices.SortStableFunc(claims, func(a, b *claim) int { return cmp.Compare(b.priority, a.priority) })
	// The victims are claims[lesser:last], and spare is what they have.
	lesser, last, spare := 0, len(claims), int64(0)
	for _, c := range claims {
		spare += c.has
	}
	for _, c := range claims {
		for ; lesser < last && claims[lesser].priority >= c.priority; lesser++ {
			spare -= claims[lesser].has
		}
		need := c.wants - c.has
		if c.current || c.verdict == evicted {
			continue
		} else if need > 0 && need > free+spare {
			c.verdict = refused
			continue
		}
		for ; need > 0 && need > free; last-- {
			if victim := claims[last-1]; victim.has > 0 {
				victim.verdict = evicted
				free, spare = free+victim.has, spare-victim.has
			}
		}
		free -= need
	}
}

// priorities finds the hoard priority of paths in the volume.
type priorities map[string]api.HoardRule

func newPriorities(rules []api.HoardRule) priorities {
	p := priorities{}
	for _, rule := range rules {
		p[rule.Path] = rule
	}
	return p
}

// of returns the highest priority of the rules that cover a path, or zero.
func (p priorities) of(at string) (priority int) {
	for depth := 0; len(p) > 0; depth, at = depth+1, path.Dir(at) {
		if rule := p[at]; depth == 0 || rule.Scope == api.Descendants || rule.Scope == api.Children && depth == 1 {
			priority = max(priority, rule.Priority)
		}
		if at == "." {
			break
		}
	}
	return priority
}

// A gauge estimates the space that things take on one device.
type gauge struct{ block int64 }

func (g gauge) blocks(size int64) int64 { return (size + g.block - 1) / g.block * g.block }

// file includes its entries in its folder, the record and the index.
func (g gauge) file(origin string, size int64) int64 {
	return g.blocks(size) + bookkeeping(origin, size)
}

// bookkeeping allows for the record's changes, and for the old and the new index at once.
func bookkeeping(origin string, size int64) int64 {
	return 512 + 8*int64(len(origin)) + 2*size/content.ChunkSize*content.DigestSize
}

// usable returns the free space, less what replacing the record and the index takes.
func (d *device) usable() (int64, gauge, error) {
	free, block, err := d.space()
	for _, own := range []string{recordPath, index.DefaultName} {
		if info, err := d.root.Lstat(own); err == nil {
			free -= 2 * info.Size()
		}
	}
	const spareBlocks = 16
	return free - spareBlocks*block, gauge{block}, err
}
