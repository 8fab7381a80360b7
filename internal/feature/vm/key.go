package vm

import (
	"context"
	"fmt"
	"slices"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry"
)

// Carry writes the current version's blocks to the job's device, most urgent first.
func (v *VM) Carry(ctx context.Context, job carry.Job) (carry.StashReport, error) {
	identity, err := control.Identity(ctx, v.mount)
	if err != nil {
		return carry.StashReport{}, err
	}
	p := &packing{VM: v, listed: map[content.Ref]bool{}}
	if err := p.plan(ctx); err != nil {
		return carry.StashReport{}, explain(v.Dir, err)
	}
	name := blake3.Sum256(fmt.Appendf(nil, "%s/%d", identity, v.inode))
	job.Mount = v.mount
	return job.Stash(ctx, fmt.Sprintf("vm-%x", name[:6]), p.blocks)
}

// A packing lists a version's blocks by urgency.
type packing struct {
	*VM
	blocks []carry.Wanted
	listed map[content.Ref]bool
}

func (p *packing) plan(ctx context.Context) error {
	all, n, m, err := p.current()
	if err != nil {
		return err
	}
	order := p.order(n, m)
	first := []string{settingsFile, n.file(manifestFile), n.file(orderFile), n.file(devicesFile)}
	boot := []string{kernelFile, initrdFile}
	if m.Guest == nil || m.Guest.InFirmware {
		first = append(first, boot...)
	}
	small, memory := p.outline(ctx, always, first...), p.outline(ctx, always, n.file(memoryFile))
	diskPath := p.inVolume(n.file(diskFile))
	disk := p.outline(ctx, func(b api.Block) bool {
		return b.Offset == 0 || slices.ContainsFunc(order, func(e api.Extent) bool {
			return e.Path == diskPath && e.Offset >= b.Offset && e.Offset < b.End()
		})
	}, n.file(diskFile))
	large := slices.Concat(memory, disk)
	recipes := only(large, func(b api.Block) bool { return b.IsRecipe() && b.Cached })
	needed := slices.Concat(small, recipes, inOrder(large, order), memory)
	// What must be fetched waits, since the user may not.
	p.add(only(needed, func(b api.Block) bool { return b.Cached }), true)
	p.add(needed, true)

	// An image as it was installed may be had from another device.
	installed := map[content.Ref]bool{}
	for _, b := range p.outline(ctx, never, all[0].file(diskFile)) {
		installed[b.Ref] = true
	}
	p.add(only(disk, func(b api.Block) bool { return !installed[b.Ref] }), false)
	p.add(slices.Concat(p.outline(ctx, never, boot...), disk), false)
	return ctx.Err()
}

func always(api.Block) bool { return true }
func never(api.Block) bool  { return false }

func only(blocks []api.Block, keep func(api.Block) bool) []api.Block {
	return slices.DeleteFunc(slices.Clone(blocks), func(b api.Block) bool { return !keep(b) })
}

// outline lists the blocks of those files that exist. It fetches the recipes worth that, if it can.
func (p *packing) outline(ctx context.Context, worth func(api.Block) bool, names ...string) (all []api.Block) {
	for _, name := range names {
		var blocks []api.Block
		for tried, more := map[content.Ref]bool{}, true; more; {
			blocks, _ = control.Blocks(ctx, p.mount, p.inVolume(name))
			more = false
			for _, b := range blocks {
				if b.IsRecipe() && !b.Cached && !tried[b.Ref] && worth(b) {
					_, _ = control.ReadBlock(ctx, p.mount, b)
					tried[b.Ref], more = true, true
				}
			}
		}
		all = append(all, blocks...)
	}
	return all
}

func inOrder(blocks []api.Block, order []api.Extent) (ordered []api.Block) {
	chunks := map[api.Extent]api.Block{}
	for _, b := range blocks {
		if !b.IsRecipe() {
			chunks[api.Extent{Path: b.Path, Offset: b.Offset, Length: content.ChunkSize}] = b
		}
	}
	for _, e := range order {
		if b, ok := chunks[e]; ok {
			ordered = append(ordered, b)
		}
	}
	return ordered
}

func (p *packing) add(blocks []api.Block, needed bool) {
	for _, b := range blocks {
		if !p.listed[b.Ref] {
			p.blocks, p.listed[b.Ref] = append(p.blocks, carry.Wanted{Block: b, Needed: needed}), true
		}
	}
}
