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
	entry  *outbox.Entry
	stored int
	bytes  int64
}

// affordable is the judge of a slice's needed jobs. It holds back a file that
// cannot fit the volume's quota, whose first part would use up all the room until it is collected.
func (u *Uploader) affordable(ctx context.Context, home remote.Home, needed []job) ([]job, error) {
	room, limited := remote.RoomAt(home)
	if !limited {
		return needed, nil
	} else if needed[0].entry == nil {
		if room < ampleRoom {
			needed = nil
		}
		return needed, nil
	}
	var ahead int64
	for i, j := range needed {
		if i == 0 || j.entry != needed[i-1].entry {
			if err := u.fits(ctx, home, j.entry, max(0, room-ahead)); err != nil {
				return nil, err
			}
		}
		ahead += int64(j.block.BlockSize())
	}
	return needed, nil
}

func (u *Uploader) fits(ctx context.Context, home remote.Home, e *outbox.Entry, room int64) error {
	var (
		refs []content.Ref
		seen = map[content.Ref]bool{}
		most int64
	)
	u.View.Lock()
	need, path := shortfall{entry: e, stored: e.Stored}, e.Path
	for _, block := range e.Blocks[min(e.Stored, len(e.Blocks)):] {
		if !seen[block.Ref] {
			refs, seen[block.Ref], most = append(refs, block.Ref), true, most+int64(block.BlockSize())
		}
	}
	u.View.Unlock()
	if most <= room {
		return nil
	}
	if u.short.entry != e || u.short.stored != need.stored {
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
		path, humanize.Bytes(uint64(u.short.bytes)), humanize.Bytes(uint64(room))))
}
