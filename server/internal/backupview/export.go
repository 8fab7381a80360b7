package backupview

import (
	"context"
	"errors"
	"os"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// nodesPerPage bounds the memory that listing one folder takes.
const nodesPerPage = 1024

// Top returns the folder that holds the selection, as an export is to make it.
func (s *Selection) Top() *volume.Node {
	// Rights kept others out of the volume, whatever its modes were, and on a disk only this folder can.
	top := *s.top
	top.Mode, top.UID, top.GID = 0o700, uint32(os.Geteuid()), uint32(os.Getegid())
	return &top
}

// List passes on the wanted entries of a folder, some at a time.
func (s *Selection) List(_ context.Context, dir volume.ID, take func([]*volume.Node) error) error {
	var page []*volume.Node
	err := s.list(dir, func(n *volume.Node) error {
		page = append(page, n)
		if len(page) < nodesPerPage {
			return nil
		}
		full := page
		page = nil
		return take(full)
	})
	if err != nil {
		return err
	}
	return take(page)
}

// Fetch passes on one parcel for each block, as a server would.
func (s *Selection) Fetch(_ context.Context, blocks []content.Ref, take func(blockstream.Parcel) error) error {
	for _, ref := range blocks {
		block, err := s.view.records.Block(ref)
		if errors.Is(err, kv.ErrDamaged) {
			err = take(blockstream.Parcel{Form: blockstream.Absent})
		} else if err == nil {
			err = take(blockstream.Parcel{Form: blockstream.Whole, Data: block})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
