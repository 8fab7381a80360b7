//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/text"
)

// mergeSides settles one conflict with the join of its sides, or with what the user's tool makes of them.
func (r *repairer) mergeSides(within string) (settled api.Conflict, err error) {
	v, err := control.ReadConflict(r.ctx, r.mount, within)
	if err != nil {
		return settled, err
	} else if v.Set != "" {
		return settled, fmt.Errorf("it is %s, whose files cannot be merged one by one; %s", setNames[v.Set], r.adviseOnSet(v.Conflict))
	}
	accept := func(merged []byte) (err error) {
		settled, err = control.RepairWith(r.ctx, r.mount, api.Merged{Path: within, Data: merged, From: v.Read})
		return err
	}
	if r.tool != "" {
		if v.NoBase != "" {
			r.warnf("%s: the tool gets an empty base, because %s\n", r.path(v.Path), v.NoBase)
		}
		tool := text.Tool{Command: r.tool, In: r.InOrStdin(), Out: r.out, Err: r.ErrOrStderr()}
		if r.asJSON {
			tool.Out = tool.Err
		}
		err = tool.Merge(r.ctx, v, accept)
		return settled, err
	}
	if err := requireText(v); err != nil {
		return settled, err
	} else if v.NoBase != "" {
		return settled, fmt.Errorf("nothing is merged, because %s", v.NoBase)
	}
	merged, err := text.Merge(string(v.Base), string(v.Current), string(v.Other))
	if err != nil {
		return settled, fmt.Errorf("%w, so nothing is merged; see cfs diff, and use --tool or --keep", err)
	}
	err = accept([]byte(merged))
	return settled, err
}

// mergeAll tries each conflict in a folder and below it, and goes on past those that it cannot merge.
func (r *repairer) mergeAll(folder string) error {
	all, err := control.Conflicts(r.ctx, r.mount)
	for _, c := range all {
		if !api.Within(folder, c.Path) {
			continue
		}
		settled, err := r.mergeSides(cmp.Or(c.Copy, c.Path))
		switch {
		case r.ctx.Err() != nil:
			return cmp.Or(err, context.Cause(r.ctx))
		case err != nil:
			r.done.Left = append(r.done.Left, api.Refusal{Path: c.Path, Reason: err.Error()})
		default:
			r.note(settled)
		}
	}
	return err
}
