// Package fetch brings blocks into the cache from the cheapest place that has
// them: a lookaside source, else a peer, else the home, as a delta where it can.
// What a program waits for goes at once; guesses go in batches behind it.
package fetch

import (
	"container/list"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/peers"
)

// A File says whose blocks are wanted, which is how sources find them.
type File struct {
	// Node is for people to be told what is being fetched. It may be zero.
	Node    volume.ID
	Content content.Ref
	SHA1    content.SHA1
	Path    string
	// Older is an earlier version that the cache may still hold.
	Older content.Ref
}

// An Urgency orders guesses.
type Urgency int

const (
	// Soon is for what a program is expected to read next.
	Soon Urgency = iota
	// Idle is for what should be there later, and waits until nothing else does.
	Idle
	urgencies
)

// Options configure a Fetcher.
type Options struct {
	Cache   *cache.Cache
	Sources *lookaside.Set
	// Peers may be nil.
	Peers *peers.Group
	Link  *remote.Link
	Meter *transport.Meter
	// Thrifty says that traffic costs money, so that sources win however slow they are.
	Thrifty bool
	// Start runs a transfer apart from the caller, who may give up waiting for it.
	Start func(func(context.Context))
}

// A Fetcher is safe for concurrent use.
type Fetcher struct {
	Options
	// FromSources counts the bytes that sources and peers supplied.
	FromSources atomic.Int64
	// blind says that the home has lately lacked the sources' older versions.
	blind atomic.Bool

	mu      sync.Mutex
	flights map[content.Ref]*flight
	// A guess waits in unlooked for a source, and then in unsent for the home.
	unlooked, unsent [urgencies]list.List
	lookers, senders int
	demands          int
	paused           bool
	// lookTime is about how long a looker has lately taken for a block.
	lookTime time.Duration
	calm     wake.Signal
}

// A flight is one block on its way.
type flight struct {
	file  *File
	piece content.Piece
	// until is the file offset up to which a recipe's pieces are wanted too.
	until   int64
	urgency Urgency
	// waitedFor says that a program wants it now.
	waitedFor bool
	// weighed is the link's cost that the sources were last weighed against.
	weighed time.Duration
	// queue and place say where it waits, if it does.
	queue *list.List
	place *list.Element

	done  chan struct{}
	block []byte
	err   error
}

// New returns an idle fetcher.
func New(o Options) *Fetcher { return &Fetcher{Options: o, flights: map[content.Ref]*flight{}} }

func (fl *flight) want() lookaside.Want {
	return lookaside.Want{Block: fl.piece, File: fl.file.Content, SHA1: fl.file.SHA1, Path: fl.file.Path}
}

func (fl *flight) enqueue(queue *list.List) { fl.queue, fl.place = queue, queue.PushBack(fl) }

func (fl *flight) dequeue() {
	fl.queue.Remove(fl.place)
	fl.queue, fl.place = nil, nil
}

// Get returns a verified block for which a program is waiting.
func (f *Fetcher) Get(ctx context.Context, file *File, p content.Piece) ([]byte, error) {
	f.mu.Lock()
	fl, guessed := f.flights[p.Ref]
	if !guessed {
		// It may have landed since the caller looked.
		if block, err := f.Cache.Get(p); err == nil {
			f.mu.Unlock()
			return block, nil
		}
		fl = &flight{file: file, piece: p, done: make(chan struct{})}
		f.flights[p.Ref] = fl
	}
	if fl.waitedFor = true; !guessed || fl.queue != nil {
		looked := fl.queue == &f.unsent[fl.urgency]
		if guessed {
			fl.dequeue()
		}
		f.demands++
		f.Start(func(ctx context.Context) { f.demand(ctx, fl, looked, guessed) })
	}
	f.mu.Unlock()
	select {
	case <-fl.done:
		return fl.block, fl.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (f *Fetcher) demand(ctx context.Context, fl *flight, looked, guessed bool) {
	if looked || !f.look(ctx, fl, true) {
		batch := []*flight{fl}
		if guessed {
			// The program has caught up with the guesses, so the next are due too.
			f.mu.Lock()
			batch = f.take(batch, Soon)
			f.mu.Unlock()
		}
		f.send(ctx, batch)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.demands--
	f.calm.Raise()
	f.dispatch()
}

// Yield waits until no program is waiting for a block, but not for so long
// that steady reading would stop other work.
func (f *Fetcher) Yield() {
	ctx, cancel := context.WithTimeout(context.Background(), 500*time.Millisecond)
	defer cancel()
	_ = f.calm.Until(ctx, func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.demands == 0
	})
}

// Ahead starts to fetch the blocks of a file between two offsets.
func (f *Fetcher) Ahead(file *File, from, until int64, urgency Urgency) {
	f.guess(file, content.Piece{Ref: file.Content}, from, until, urgency)
}

// Recipe starts to fetch a large file's top recipe alone.
func (f *Fetcher) Recipe(file *File) { f.launch(file, content.Piece{Ref: file.Content}, 0, Idle) }

func (f *Fetcher) guess(file *File, p content.Piece, from, until int64, urgency Urgency) {
	if p.IsHole() || p.End() <= from || p.Offset >= until {
		return
	}
	if p.IsRecipe() {
		if recipe, err := f.Cache.Get(p); err == nil {
			for child := range p.Children(recipe) {
				f.guess(file, child, from, until, urgency)
			}
			return
		}
	}
	if from > p.Offset {
		// A recipe that lands asks for its pieces from the first on.
		until = 0
	}
	f.launch(file, p, until, urgency)
}

// launch starts or hastens the flight of one block. A recipe's pieces follow it, up to an offset.
func (f *Fetcher) launch(file *File, p content.Piece, until int64, urgency Urgency) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fl := f.flights[p.Ref]
	switch {
	case fl == nil && (!p.IsRecipe() || until == 0) && f.Cache.Has(p.Ref):
		return
	case fl == nil:
		fl = &flight{file: file, piece: p, urgency: urgency, done: make(chan struct{})}
		f.flights[p.Ref] = fl
		fl.enqueue(&f.unlooked[urgency])
	case urgency < fl.urgency && fl.queue != nil:
		queue := &f.unlooked[urgency]
		if fl.queue == &f.unsent[fl.urgency] {
			queue = &f.unsent[urgency]
		}
		fl.dequeue()
		fl.enqueue(queue)
	}
	fl.urgency, fl.until = min(fl.urgency, urgency), max(fl.until, until)
	f.dispatch()
}

// Await waits until a block that was asked for ahead is no longer on its way.
func (f *Fetcher) Await(ctx context.Context, ref content.Ref) error {
	f.mu.Lock()
	fl := f.flights[ref]
	f.mu.Unlock()
	if fl == nil {
		return nil
	}
	select {
	case <-fl.done:
		return fl.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// land ends a flight with a verified block from the home or a peer, or with an error.
func (f *Fetcher) land(fl *flight, block []byte, err error) {
	if err == nil {
		f.Cache.Put(fl.piece.Ref, block)
	}
	f.finish(fl, block, err)
}

// landFromSource keeps the block private: a device may have files that the volume only names.
func (f *Fetcher) landFromSource(fl *flight, block []byte) {
	f.FromSources.Add(int64(len(block)))
	f.Cache.PutPrivate(fl.piece.Ref, block)
	f.finish(fl, block, nil)
}

func (f *Fetcher) finish(fl *flight, block []byte, err error) {
	f.mu.Lock()
	delete(f.flights, fl.piece.Ref)
	until, urgency := fl.until, fl.urgency
	f.mu.Unlock()
	if fl.piece.IsRecipe() {
		for child := range fl.piece.Children(block) {
			f.guess(fl.file, child, 0, until, urgency)
		}
	}
	fl.block, fl.err = block, err
	close(fl.done)
}
