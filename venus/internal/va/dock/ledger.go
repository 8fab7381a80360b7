package dock

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// Holdings are what a host has of the things that a VA carries.
type Holdings struct {
	Has va.Set
	// Unsent is the part of it that this host made, and that no VA is known to have taken.
	Unsent va.Set
	// Stream is where this host's new packs go, or zero before the first.
	Stream va.Stream
	// Instance is the VA that a server's work has been given to.
	Instance uint64

	// The rest are for a volume with no server.
	// Late has packs that follow the entries that name them. It is emptied once none of them is owed.
	Late va.Set
	// Old has packs that only replaced versions need. They travel when the VA has room to spare.
	Old va.Set
	// Recent has the packs made since the log's entry Since. No earlier entry needs any of them.
	Recent va.Set
	Since  uint64
}

// Owed returns the late packs of a host that neither the VA nor another host has.
func (h Holdings) Owed(root *va.Root, host string) va.Set {
	return h.Late.Without(root.Here).Without(root.WithOthers(host))
}

// A self says who this host is to its VA, and where it last found it.
type self struct {
	cache uint64
	host  string
	// key is the fingerprint of the VA's key.
	key    string
	device string
	// within is the device's path from the top of its medium, which may be mounted elsewhere next time.
	within string
	// medium is the size of that medium, which tells it from most that have a copy.
	medium int64
}

// A Ledger is what a cache remembers of its VA. It is safe for concurrent use.
type Ledger struct {
	store kv.Store

	mu       sync.Mutex
	self     self
	holdings Holdings
	// root is the last that this host wrote, or nil.
	root *va.Root
}

var (
	selfKey     = append(table.Key(table.VA), "self"...)
	holdingsKey = append(table.Key(table.VA), "holdings"...)
	rootKey     = append(table.Key(table.VA), "root"...)
)

// OpenLedger reads the ledger in store, which may have none yet.
func OpenLedger(store kv.Store) (*Ledger, error) {
	const longestPath = 1 << 16
	l := &Ledger{store: store, self: self{cache: volume.Random()}}
	read := func(key []byte, parse func(*wire.Reader) error) error {
		value, err := store.Get(key)
		if errors.Is(err, kv.ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		r := wire.NewReader(value)
		return cmp.Or(parse(r), r.Close())
	}
	err := errors.Join(read(selfKey, func(r *wire.Reader) error {
		l.self = self{r.Uint(), r.Text(volume.MaxHost), r.Text(longestPath), r.Text(longestPath), r.Text(longestPath), r.Int()}
		return nil
	}), read(holdingsKey, func(r *wire.Reader) error {
		h := &l.holdings
		h.Has, h.Unsent, h.Stream, h.Instance = va.ReadSet(r), va.ReadSet(r), va.Stream(r.Uint()), r.Uint()
		// The first release's holdings end here.
		if r.More() {
			h.Late, h.Old, h.Recent, h.Since = va.ReadSet(r), va.ReadSet(r), va.ReadSet(r), r.Uint()
		}
		return nil
	}), read(rootKey, func(r *wire.Reader) (err error) {
		l.root, err = va.DecodeRoot(r.Bytes(1 << 30))
		return err
	}))
	if err != nil {
		return nil, fmt.Errorf("reading what this host knows of its VA: %w", err)
	}
	return l, nil
}

// Root returns the last root that this host wrote, or nil if it has never had the VA.
func (l *Ledger) Root() *va.Root {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.root
}

// Holdings returns what this host has, not all of it durably.
func (l *Ledger) Holdings() Holdings {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.holdings
}

// Write stores a batch together with the change that it makes to the holdings.
func (l *Ledger) Write(b *kv.Batch, change func(*Holdings)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.holdings
	change(&h)
	var w wire.Writer
	h.Has.Write(&w)
	h.Unsent.Write(&w)
	w.Uint(uint64(h.Stream))
	w.Uint(h.Instance)
	h.Late.Write(&w)
	h.Old.Write(&w)
	h.Recent.Write(&w)
	w.Uint(h.Since)
	b.Put(holdingsKey, w.Buf)
	err := l.store.Write(b)
	if err == nil {
		l.holdings = h
	}
	return err
}

// Add is Write for a batch that gives this host some spans.
func (l *Ledger) Add(b *kv.Batch, spans ...va.Span) error {
	return l.Write(b, func(h *Holdings) { h.Has = h.Has.With(spans...) })
}

func (l *Ledger) identity() self {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.self
}

func (l *Ledger) setIdentity(s self) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	var w wire.Writer
	w.Uint(s.cache)
	for _, text := range []string{s.host, s.key, s.device, s.within} {
		w.Text(text)
	}
	w.Int(s.medium)
	var b kv.Batch
	b.Put(selfKey, w.Buf)
	err := l.store.Write(&b)
	if err == nil {
		l.self = s
	}
	return err
}

func (l *Ledger) setRoot(root *va.Root) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.root != nil && l.root.Identity == root.Identity && l.root.Turn > root.Turn {
		return nil
	}
	var (
		w wire.Writer
		b kv.Batch
	)
	w.Bytes(root.Encode())
	b.Put(rootKey, w.Buf)
	// On a full disk the last one stays stored, which only knows less.
	last := l.root
	l.root = root
	if err := l.store.Write(&b); err != nil || last != nil && slices.EqualFunc(last.Hosts, root.Hosts, sameStanding) {
		return err
	}
	// A rebuild must know whom to wait for.
	return l.store.Sync()
}

func sameStanding(a, b va.Host) bool {
	return a.Name == b.Name && a.Standing == b.Standing && a.Since == b.Since
}
