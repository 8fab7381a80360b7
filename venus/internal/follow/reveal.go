package follow

import (
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
)

// reveal gets the hashes of records that came while the user could only list.
// The view stays where it is.
func (f *Follower) reveal(ctx context.Context, home remote.Home, greet func() (remote.Greeting, error)) error {
	at := f.View.Position()
	if !f.View.Withheld() || at == (volume.Position{}) {
		return nil
	} else if g, err := greet(); err != nil || g.Right < access.MayRead {
		return err
	}
	here, err := home.HelloAt(ctx, at.Seq)
	if errors.Is(err, remote.ErrDiverged) || errors.Is(err, remote.ErrFarBehind) || err == nil && here.Head != at {
		// Following the log fails too, and every record is revalidated then.
		return nil
	} else if err == nil {
		err = f.revalidate(ctx, home, here, false)
	}
	if err != nil {
		return err
	}
	return f.View.SetWithheld(false)
}
