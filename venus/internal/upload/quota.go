package upload

import (
	"context"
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

// affordable is the judge of a slice's needed jobs. It holds back a file that
// cannot fit the volume's quota, whose first part would use up all the room until it is collected.
func (u *Uploader) affordable(ctx context.Context, home remote.Home, needed []job) ([]job, error) {
	room, limited := remote.RoomAt(home)
	if !limited {
		return needed, nil
	} else if needed[0].Entry == nil {
		if room < ampleRoom {
			needed = nil
		}
		return needed, nil
	}
	var ahead int64
	for i, j := range needed {
		if i == 0 || j.Entry != needed[i-1].Entry {
			if err := u.fits(ctx, home, j.Entry, max(0, room-ahead)); err != nil {
				return nil, err
			}
		}
		ahead += int64(j.BlockSize())
	}
	return needed, nil
}

func (u *Uploader) fits(ctx context.Context, home remote.Home, e *outbox.Entry, room int64) error {
	var (
		refs []content.Ref
		seen = map[content.Ref]bool{}
		most int64
	)
	blocks := u.View.Outbox.Unstored(e)
	need := shortfall{entry: e, left: len(blocks)}
	for _, block := range blocks {
		if !seen[block.Ref] {
			refs, seen[block.Ref], most = append(refs, block.Ref), true, most+int64(block.BlockSize())
		}
	}
	if most <= room {
		return nil
	}
	if u.short.entry != e || u.short.left != need.left {
		missing, err := home.Missing(ctx, refs)
		if err != nil {
			return err
		}
		for i, ref := range refs {
			if missing[i] {
				need.bytes += int64(ref.BlockSize())
			}
		}
		u.short = need
	}
	if u.short.bytes <= room {
		return nil
	}
	return remote.Full(fmt.Errorf("%s needs %s, and the volume's quota has %s left; delete the file, or ask the server's administrator to raise the quota",
		e.Path(), humanize.Bytes(uint64(u.short.bytes)), humanize.Bytes(uint64(room))))
}
