package syncer

import (
	"context"
	"errors"
	"path"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Claim takes a link at the home, ahead of all pending work, and catches up
// with what came before. Giving a link up waits behind pending work, as does a
// claim made offline or on top of pending work.
func (s *Syncer) Claim(ctx context.Context, c api.Claim) (api.Claimed, error) {
	folder, err := s.Lister.Resolve(ctx, path.Dir(c.Path))
	if err != nil {
		return api.Claimed{}, err
	}
	at := volume.Link{Dir: folder.ID, Name: path.Base(c.Path)}
	if _, err := s.Lister.Lookup(ctx, at); err != nil {
		return api.Claimed{}, err
	}
	op, committed, err := s.claimOp(at, c)
	if op == nil && err == nil && c.New != "" {
		// The holder may have let go a moment ago.
		if err = s.AskHome(ctx, HeadOf); err == nil || errors.Is(err, remote.ErrOffline) {
			op, committed, err = s.claimOp(at, c)
		}
	}
	if err != nil {
		return api.Claimed{}, err
	}
	advisory := op != nil && (!committed || c.New == "")
	if op != nil && !advisory {
		err = s.AskHome(ctx, func(ctx context.Context, home remote.Home) (uint64, error) {
			return home.Commit(ctx, []*volume.Op{op})
		})
		if advisory = errors.Is(err, remote.ErrOffline); err != nil && !advisory {
			return api.Claimed{}, err
		}
	}
	if !advisory {
		op = nil
	}
	target, err := s.settleClaim(at, op)
	return api.Claimed{Target: target, Advisory: advisory}, errors.Join(err, s.Tree.Drain(ctx))
}

// claimOp returns nil if the link is not as c expects. Committed says that the
// operation rests on no pending work.
func (s *Syncer) claimOp(at volume.Link, c api.Claim) (op *volume.Op, committed bool, err error) {
	err = s.View.With(func(tx *view.Tx) error {
		held, target, err := claimAt(tx, at)
		if err != nil || target != c.Old || c.Old == c.New {
			return err
		}
		group := volume.Op{Kind: volume.OpGroup, Strict: true}
		var heldID volume.ID
		if held != nil {
			heldID = held.ID
			group.Parts = append(group.Parts, s.Author.Sign(volume.Op{Kind: volume.OpRemove, From: at}.On(held)))
		}
		if c.New != "" {
			now := s.Author.Now()
			link := volume.Values{Kind: volume.Symlink, Target: c.New, Attrs: volume.Attrs{Mode: 0o777, Atime: now, Mtime: now}}
			group.Parts = append(group.Parts, s.Author.Sign(volume.Op{Kind: volume.OpCreate, To: at, New: link}))
		}
		op = s.Author.Sign(group)
		folder, folderErr := tx.Mirror().Node(at.Dir)
		atHome, childErr := tx.Mirror().Child(at)
		committed = folder.Live() && atHome == heldID && !s.View.Outbox.Mentions(at)
		return errors.Join(op.Check(), folderErr, childErr)
	})
	return op, committed, err
}

func claimAt(tx *view.Tx, at volume.Link) (*volume.Node, string, error) {
	n, err := tx.Child(at)
	if n == nil {
		return nil, "", err
	} else if n.Kind != volume.Symlink {
		return nil, "", syscall.EEXIST
	}
	return n, n.Target, nil
}

// settleClaim makes op pending, unless it is nil, and returns the link's target.
// The home applies op only once, also if it has had it already.
func (s *Syncer) settleClaim(at volume.Link, op *volume.Op) (target string, err error) {
	err = s.View.With(func(tx *view.Tx) error {
		if op != nil {
			if _, err := tx.Announce(op); err != nil {
				return err
			}
		}
		_, target, err = claimAt(tx, at)
		return err
	})
	return target, err
}
