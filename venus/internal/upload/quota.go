package upload

import (
	"context"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// ampleRoom is how much of a quota must be left for a file to go before its size is known.
const ampleRoom = 16 << 30

// A shortfall remembers how much the home lacks of an entry that did not fit, since asking may cost megabytes.
type shortfall struct {
	entry *outbox.Entry
	left  int
	bytes int64
}

// affordable is the judge of a slice's needed jobs. It sets aside each file that
// cannot fit the volume's quota, whose first part would use up all the room until it is collected.
func (t *track) affordable(ctx context.Context, needed []job) (kept []job, err error) {
	room, limited := remote.RoomAt(t.home)
	if !limited {
		return needed, nil
	} else if needed[0].Entry == nil {
		if room < ampleRoom {
			needed = nil
		}
		return needed, nil
	}
	var tooLarge error
	for i, j := range needed {
		if i == 0 || j.Entry != needed[i-1].Entry {
			tooLarge = t.fits(ctx, j.Block, max(0, room))
			if errors.Is(tooLarge, remote.ErrFull) {
				t.refuse(j.Block, tooLarge, false)
			} else if tooLarge != nil {
				return nil, tooLarge
			}
		}
		if tooLarge == nil {
			kept, room = append(kept, j), room-int64(j.BlockSize())
		}
	}
	return kept, nil
}

// fits says why the entry of a block does not, if so.
func (t *track) fits(ctx context.Context, b outbox.Block, room int64) error {
	var (
		refs []content.Ref
		seen = map[content.Ref]bool{}
		most int64
	)
	e, blocks := b.Entry, t.View.Outbox.Unstored(b)
	need := shortfall{entry: e, left: len(blocks)}
	for _, block := range blocks {
		if !seen[block.Ref] {
			refs, seen[block.Ref], most = append(refs, block.Ref), true, most+int64(block.BlockSize())
		}
	}
	if most <= room {
		return nil
	}
	if t.short.entry != e || t.short.left != need.left {
		missing, err := t.home.Missing(ctx, refs)
		if err != nil {
			return err
		}
		for i, ref := range refs {
			if missing[i] {
				need.bytes += int64(ref.BlockSize())
			}
		}
		t.short = need
	}
	if t.short.bytes <= room {
		return nil
	}
	at, advice := e.Path(), "delete the file"
	if n, _ := t.View.Node(e.Op().Node); n.Live() {
		// It may have been written under another name.
		at, _ = t.View.Path(n)
	}
	if e.Op().In != nil {
		advice = "take it out of its repository or database"
	}
	return remote.Full(fmt.Errorf("%s needs %s, and the volume's quota has %s left; "+
		"%s, or ask the server's administrator to raise the quota",
		at, humanize.Bytes(uint64(t.short.bytes)), humanize.Bytes(uint64(room)), advice))
}
