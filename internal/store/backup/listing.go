package backup

import (
	"bufio"
	"errors"
	"io"
	"os"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A Listing is the server's side of a backup. It keeps the pages in a file,
// so that the store need not hold its moment while they cross a slow link.
type Listing struct {
	pager
	file *os.File
	out  *bufio.Writer
	// ends has each page's end in the file.
	pages []content.Ref
	ends  []int64
}

// NewListing makes its file in dir.
func NewListing(dir string) (*Listing, error) {
	file, err := os.CreateTemp(dir, tempPattern)
	if err != nil {
		return nil, err
	}
	// It holds the server's identity, and must not outlast a kill. Windows removes it only once it is closed.
	_ = os.Remove(file.Name())
	l := &Listing{file: file, out: bufio.NewWriterSize(file, 1<<20)}
	var end int64
	l.emit = func(page []byte) error {
		end += int64(len(page))
		l.pages, l.ends = append(l.pages, content.ChunkRef(page)), append(l.ends, end)
		_, err := l.out.Write(page)
		return err
	}
	return l, nil
}

// Flush ends a page, and writes all to the file.
func (l *Listing) Flush() error { return errors.Join(l.flush(), l.out.Flush()) }

// Close removes the file.
func (l *Listing) Close() {
	_ = l.file.Close()
	_ = os.Remove(l.file.Name())
}

// A Locator returns the block that a key names, with the reader of its table. Keys that differ only in their block
// have the same table.
type Locator func(key []byte) (table string, ref content.Ref, read check.Reader)

// Serve sends the listing, and then answers requests until the caller hangs up.
func (l *Listing) Serve(stream pb.Upkeep_BackupServer, locate Locator) error {
	if err := l.Flush(); err != nil {
		return err
	}
	for pages := range slices.Chunk(l.pages, mostAsked) {
		if err := stream.Send(&pb.BackupReply{Pages: encodePages(pages)}); err != nil {
			return err
		}
	}
	for {
		if err := stream.Send(&pb.BackupReply{End: true}); err != nil {
			return err
		}
		request, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		} else if len(request.Pages)+len(request.Keys) > mostAsked {
			return wire.ErrMalformed
		}
		out := blockstream.NewWriter(blockstream.Sink(func(data []byte) error { return stream.Send(&pb.BackupReply{Data: data}) }), blockstream.Fastest)
		if err = l.sendPages(out, request.Pages); err == nil {
			err = sendBlobs(out, request.Keys, locate)
		}
		if err = errors.Join(err, out.Close()); err != nil {
			return err
		}
	}
}

func (l *Listing) sendPages(out *blockstream.Writer, places []uint32) error {
	for _, i := range places {
		if int64(i) >= int64(len(l.pages)) {
			return wire.ErrMalformed
		}
		page := make([]byte, l.pages[i].Size)
		if _, err := l.file.ReadAt(page, l.ends[i]-l.pages[i].Size); err != nil {
			return err
		} else if err := out.Put(blockstream.Parcel{Form: blockstream.Whole, Data: page}); err != nil {
			return err
		}
	}
	return nil
}

func sendBlobs(out *blockstream.Writer, keys [][]byte, locate Locator) error {
	send := func(_ content.Ref, block []byte, _ error) error {
		if block == nil {
			return out.Put(blockstream.Parcel{Form: blockstream.Absent})
		}
		return out.Put(blockstream.Parcel{Form: blockstream.Whole, Data: block})
	}
	for len(keys) > 0 {
		first, _, read := locate(keys[0])
		var refs []content.Ref
		for ; len(keys) > 0; keys = keys[1:] {
			table, ref, _ := locate(keys[0])
			if table != first {
				break
			}
			refs = append(refs, ref)
		}
		if err := check.ReadBlocks(read, refs, send); err != nil {
			return err
		}
	}
	return nil
}
