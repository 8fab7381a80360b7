package venus

import (
	"context"
	"errors"
	"path"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Claim changes the target of a symbolic link from Old to New, or does
// nothing. The empty target stands for a free name. It never makes a conflict.
type Claim struct{ Path, Old, New string }

// Claimed is how a Claim ended.
type Claimed struct {
	// Target is the link's now: New if the claim succeeded.
	Target string
	// Advisory says that the home has yet to decide, and may refuse the claim.
	Advisory bool
}

// Claim takes a link at the home, ahead of all pending work, and catches up
// with what came before. Giving a link up waits behind pending work, as does a
// claim made offline or on top of pending work.
func (v *Venus) Claim(ctx context.Context, c Claim) (Claimed, error) {
	folder, err := v.lister.Resolve(ctx, path.Dir(c.Path))
	if err != nil {
		return Claimed{}, err
	}
	at := volume.Link{Dir: folder.ID, Name: path.Base(c.Path)}
	if _, err := v.lister.Lookup(ctx, at); err != nil {
		return Claimed{}, err
	}
	op, committed, err := v.claimOp(at, c)
	if op == nil && err == nil && c.New != "" {
		// The holder may have let go a moment ago.
		if err = v.askHome(ctx, headOf); err == nil || errors.Is(err, ErrOffline) {
			op, committed, err = v.claimOp(at, c)
		}
	}
	if err != nil {
		return Claimed{}, err
	}
	advisory := op != nil && (!committed || c.New == "")
	if op != nil && !advisory {
		err = v.askHome(ctx, func(ctx context.Context, home remote.Home) (uint64, error) {
			return home.Commit(ctx, []*volume.Op{op})
		})
		if advisory = errors.Is(err, ErrOffline); err != nil && !advisory {
			return Claimed{}, err
		}
	}
	if !advisory {
		op = nil
	}
	target, err := v.settleClaim(at, op)
	return Claimed{target, advisory}, errors.Join(err, v.tree.handles.drain(ctx))
}

func headOf(ctx context.Context, home remote.Home) (uint64, error) {
	greeting, err := home.Hello(ctx)
	return greeting.Head.Seq, err
}

// askHome runs a request, and waits for the log up to the number that it gives.
func (v *Venus) askHome(ctx context.Context, request func(context.Context, remote.Home) (uint64, error)) error {
	if v.forked() {
		return remote.Offline(errForked)
	}
	return v.link.Do(ctx, func(home remote.Home) error {
		seq, err := request(ctx, home)
		if err != nil {
			return err
		} else if v.follower.Hold.Held() {
			v.follower.Hold.Refresh()
		}
		return v.awaitOn(ctx, home, seq)
	})
}

// awaitOn waits for the log up to a sequence number, for as long as a connection lasts.
func (v *Venus) awaitOn(ctx context.Context, home remote.Home, seq uint64) error {
	connected, lose := context.WithCancelCause(ctx)
	defer lose(nil)
	go func() {
		v.link.AwaitLoss(connected, home)
		lose(ErrOffline)
	}()
	return v.view.Moved.Until(connected, func() bool { return v.position().Seq >= seq })
}

// claimOp returns nil if the link is not as c expects. Committed says that the
// operation rests on no pending work.
func (v *Venus) claimOp(at volume.Link, c Claim) (op *volume.Op, committed bool, err error) {
	v.view.Lock()
	defer v.view.Unlock()
	held, target, err := v.claimAt(at)
	if err != nil || target != c.Old || c.Old == c.New {
		return nil, false, err
	}
	group := volume.Op{Kind: volume.OpGroup, Strict: true}
	var heldID volume.ID
	if held != nil {
		heldID = held.ID
		group.Parts = append(group.Parts, v.author.sign(volume.Op{Kind: volume.OpRemove, From: at}.On(held)))
	}
	if c.New != "" {
		now := v.author.now()
		link := volume.Values{Kind: volume.Symlink, Target: c.New, Attrs: volume.Attrs{Mode: 0o777, Atime: now, Mtime: now}}
		group.Parts = append(group.Parts, v.author.sign(volume.Op{Kind: volume.OpCreate, To: at, New: link}))
	}
	op = v.author.sign(group)
	folder, folderErr := v.view.Mirror().Node(at.Dir)
	atHome, childErr := v.view.Mirror().Child(at)
	committed = folder.Live() && atHome == heldID
	for e := range v.view.Queue().All() {
		for _, step := range e.Op.Steps() {
			committed = committed && step.To != at && step.From != at
		}
	}
	return op, committed, errors.Join(op.Check(), folderErr, childErr)
}

// claimAt needs the view's lock.
func (v *Venus) claimAt(at volume.Link) (*volume.Node, string, error) {
	n, err := v.view.Child(at)
	if n == nil {
		return nil, "", err
	} else if n.Kind != volume.Symlink {
		return nil, "", syscall.EEXIST
	}
	return n, n.Target, nil
}

// settleClaim makes op pending, unless it is nil, and returns the link's target.
// The home applies op only once, also if it has had it already.
func (v *Venus) settleClaim(at volume.Link, op *volume.Op) (string, error) {
	v.view.Lock()
	defer v.view.Unlock()
	if op != nil {
		done, err := v.view.Do(op, view.Free)
		if err != nil {
			return "", err
		}
		v.tree.handles.observe(done.Changes)
	}
	_, target, err := v.claimAt(at)
	return target, err
}
