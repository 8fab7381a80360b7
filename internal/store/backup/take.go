package backup

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// mostAsked bounds the pages and keys of one request.
const mostAsked = 4096

// A Result says what a backup has done so far.
type Result struct {
	Backup
	Verification
	// Fetched counts the bytes that the folder did not have, before compression.
	Fetched int64 `json:"fetched_bytes"`
	// Awaited counts the golden copies that hosts are still sending.
	Awaited int64 `json:"-"`
	// Lacking names the golden copies that did not come.
	Lacking []check.Finding `json:"lacking"`
	// Damaged counts the blocks of which the server has no sound copy, nor the folder.
	Damaged int `json:"damaged_blocks"`
}

// A taker asks a server for what a folder lacks.
type taker struct {
	Result
	folder   *Folder
	stream   pb.Upkeep_BackupClient
	progress func(Result)
	// asked has the refs of what is in the request, in its order.
	request *pb.BackupRequest
	asked   []content.Ref
	pending map[content.Ref]bool
}

// Take adds a backup of a server to the folder. Hosts have so long to send more of their golden copies.
// It first reads a share of the folder, so as to fetch again what has been damaged there.
func (f *Folder) Take(ctx context.Context, server pb.UpkeepClient, patience time.Duration, progress func(Result)) (Result, error) {
	if err := f.verifyShare(ctx, func(v Verification) { progress(Result{Verification: v}) }); err != nil {
		return Result{}, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := server.Backup(ctx)
	if err != nil {
		return Result{}, err
	}
	t := &taker{folder: f, stream: stream, progress: progress, request: new(pb.BackupRequest), pending: map[content.Ref]bool{}}
	t.Time, t.Verification, t.Lacking = time.Now(), f.read, []check.Finding{}
	t.send(&pb.BackupRequest{Patience: check.Seconds(patience)})
	for _, step := range []func() error{t.list, t.fetchPages, f.packs.flush, t.fetchBlocks, t.hangUp} {
		if err := step(); err != nil {
			return t.Result, cmp.Or(context.Cause(ctx), err)
		}
	}
	t.Complete = len(t.Lacking) == 0 && t.Damaged == 0
	err = f.add(&t.Backup)
	return t.Result, err
}

// send leaves it to the next receive to say why the stream has ended.
func (t *taker) send(request *pb.BackupRequest) { _ = t.stream.Send(request) }

func (t *taker) receive() (*pb.BackupReply, error) {
	reply, err := t.stream.Recv()
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return reply, err
}

func (t *taker) list() error {
	for {
		reply, err := t.receive()
		if err != nil {
			return err
		}
		pages := wire.NewReader(reply.Pages)
		if t.pages, t.Awaited = append(t.pages, readPages(pages)...), reply.Awaited; reply.Lacking != nil {
			t.Lacking = append(t.Lacking, *check.FindingFrom(reply.Lacking))
		}
		if t.progress(t.Result); reply.End || pages.Err() != nil {
			return pages.Err()
		}
	}
}

func (t *taker) fetchPages() error {
	for i, page := range t.pages {
		// Every page is read in any case, so one that has been damaged here can be replaced.
		_, err := t.folder.Block(page)
		if errors.Is(err, kv.ErrDamaged) && !t.pending[page] {
			t.request.Pages = append(t.request.Pages, uint32(i))
			err = t.want(page)
		}
		if err != nil && !errors.Is(err, kv.ErrDamaged) {
			return err
		}
	}
	return t.ask()
}

func (t *taker) fetchBlocks() error {
	err := t.folder.Records(&t.Backup, func(r Record) error {
		if !r.IsBlob() {
			t.Records++
			return nil
		}
		t.Blocks, t.Bytes = t.Blocks+1, t.Bytes+int64(r.Block.BlockSize())
		if t.folder.packs.has(r.Block) || t.pending[r.Block] {
			return nil
		}
		t.request.Keys = append(t.request.Keys, r.Key)
		return t.want(r.Block)
	})
	if err != nil {
		return err
	}
	return t.ask()
}

func (t *taker) want(ref content.Ref) error {
	if t.asked, t.pending[ref] = append(t.asked, ref), true; len(t.asked) == mostAsked {
		return t.ask()
	}
	return nil
}

// ask sends the request, and stores the answer.
func (t *taker) ask() error {
	if len(t.asked) == 0 {
		return nil
	}
	t.send(t.request)
	in, err := blockstream.NewReader(blockstream.Messages(func() ([]byte, error) {
		reply, err := t.receive()
		if reply.GetEnd() {
			err = io.EOF
		}
		return reply.GetData(), err
	}), true)
	for i := 0; i < len(t.asked) && err == nil; i++ {
		err = t.store(in, t.asked[i])
	}
	if err != nil {
		return err
	} else if _, err := in.Next(); !errors.Is(err, io.EOF) {
		return cmp.Or(err, wire.ErrMalformed)
	}
	clear(t.pending)
	t.request, t.asked = new(pb.BackupRequest), nil
	return nil
}

func (t *taker) store(in *blockstream.Reader, ref content.Ref) error {
	p, err := in.Next()
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	} else if err != nil {
		return err
	} else if p.Form != blockstream.Whole || !ref.Matches(p.Data) {
		t.Damaged++
		return nil
	}
	t.Fetched += int64(len(p.Data))
	t.progress(t.Result)
	return t.folder.packs.put(ref, p.Data)
}

// hangUp hears whether the server has kept everything from collection until now.
func (t *taker) hangUp() error {
	_ = t.stream.CloseSend() // it never fails
	if _, err := t.stream.Recv(); !errors.Is(err, io.EOF) {
		return cmp.Or(err, wire.ErrMalformed)
	}
	return nil
}
