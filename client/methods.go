package client

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/lookaside/peer"
	"github.com/caravanfs/caravanfs/venus"
)

type nothing = socket.Nothing

// What a daemon answers.
const (
	methodStatus     socket.Method[nothing, venus.Status]          = "status"
	methodUnmount    socket.Method[nothing, venus.Status]          = "unmount"
	methodSync       socket.Method[time.Duration, venus.Status]    = "sync"
	methodLink       socket.Method[linkAction, venus.Status]       = "link"
	methodStrong     socket.Method[bool, nothing]                  = "strong"
	methodSources    socket.Method[[]SourceChange, Sources]        = "sources"
	methodConflicts  socket.Method[nothing, []venus.Conflict]      = "conflicts"
	methodRepair     socket.Method[repair, venus.Conflict]         = "repair"
	methodRepairAll  socket.Method[repair, venus.Repairs]          = "repair-all"
	methodHoard      socket.Method[hoardChange, []venus.HoardRule] = "hoard"
	methodWalk       socket.Method[bool, venus.HoardReport]        = "walk"
	methodListCache  socket.Method[string, venus.CacheItem]        = "listcache"
	methodEvict      socket.Method[string, nothing]                = "evict"
	methodCheckpoint socket.Method[nothing, archivePart]           = "checkpoint"
)

type linkAction int

const (
	probe linkAction = iota
	disconnect
	reconnect
)

type repair struct {
	Path string
	Keep venus.Keep
}

type hoardChange struct {
	Remove []string
	Add    []venus.HoardRule
}

// An archivePart has some of the archive's bytes, or at the end its summary.
type archivePart struct {
	Data    []byte
	Summary venus.Checkpoint
}

// A SourceAction is what a SourceChange does.
type SourceAction int

// The actions.
const (
	Include SourceAction = iota
	Exclude
	ExcludeAll
	AutoOn
	AutoOff
)

// A SourceChange is one change to the lookaside sources.
type SourceChange struct {
	Action SourceAction
	// Source is an absolute path or a URL, for Include and Exclude.
	Source string
}

// Sources describes a mount's lookaside sources, in the order searched.
type Sources struct {
	// Auto says that media with an index are included when they are plugged in.
	Auto    bool              `json:"auto"`
	Sources []lookaside.Stats `json:"sources"`
}

func (d *daemon) register(s *socket.Server) {
	v := d.venus
	methodStatus.Handle(s, func(context.Context, nothing) (venus.Status, error) { return v.Status(), nil })
	methodUnmount.Handle(s, func(context.Context, nothing) (venus.Status, error) { return d.unmount() })
	methodSync.Handle(s, d.sync)
	methodCheck.Stream(s, v.Check)
	methodLink.Handle(s, d.link)
	methodStrong.Handle(s, func(_ context.Context, strong bool) (nothing, error) { return false, v.SetStrong(strong) })
	methodSources.Handle(s, d.sources)
	methodPeers.Handle(s, func(context.Context, nothing) (peer.Report, error) { return v.Peers() })
	methodConflicts.Handle(s, func(ctx context.Context, _ nothing) ([]venus.Conflict, error) { return v.Conflicts(ctx) })
	methodRepair.Handle(s, func(ctx context.Context, r repair) (venus.Conflict, error) { return v.Repair(ctx, r.Path, r.Keep) })
	methodRepairAll.Handle(s, func(ctx context.Context, r repair) (venus.Repairs, error) { return v.RepairAll(ctx, r.Path, r.Keep) })
	methodHoard.Handle(s, func(_ context.Context, c hoardChange) ([]venus.HoardRule, error) {
		if len(c.Remove)+len(c.Add) > 0 {
			if err := v.ChangeHoard(c.Remove, c.Add); err != nil {
				return nil, err
			}
		}
		return v.HoardRules()
	})
	methodWalk.Handle(s, func(ctx context.Context, fetch bool) (venus.HoardReport, error) {
		if fetch {
			return v.WalkHoard(ctx)
		}
		return v.VerifyHoard(ctx)
	})
	methodListCache.Stream(s, v.ListCache)
	methodEvict.Handle(s, func(ctx context.Context, path string) (nothing, error) { return false, v.Evict(ctx, path) })
	methodCheckpoint.Stream(s, d.checkpoint)
	d.registerDelivery(s)
	d.registerOrder(s)
	d.registerBlocks(s)
	d.registerVA(s)
	d.registerSnapshots(s)
	d.registerKeepers(s)
	methodClaim.Handle(s, v.Claim)
}

func (d *daemon) sync(ctx context.Context, timeout time.Duration) (venus.Status, error) {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, timeout, fmt.Errorf("not finished after %v", timeout))
		defer cancel()
	}
	err := d.venus.Sync(ctx)
	return d.venus.Status(), err
}

func (d *daemon) link(ctx context.Context, action linkAction) (status venus.Status, err error) {
	switch action {
	case probe:
		err = d.venus.Probe(ctx)
	case disconnect:
		d.venus.Disconnect()
	case reconnect:
		err = d.venus.Reconnect(ctx)
	}
	return d.venus.Status(), err
}

// sources makes every change that it can, and reports the first that failed.
func (d *daemon) sources(ctx context.Context, changes []SourceChange) (_ Sources, failed error) {
	set := d.venus.Sources()
	for _, change := range changes {
		var err error
		switch change.Action {
		case Include:
			err = set.Include(ctx, change.Source)
		case Exclude:
			err = set.Exclude(change.Source)
		case ExcludeAll:
			err = set.Clear()
		case AutoOn, AutoOff:
			err = set.SetAuto(change.Action == AutoOn)
		}
		if failed == nil {
			failed = err
		}
	}
	return Sources{set.Auto(), set.List()}, failed
}

func (d *daemon) checkpoint(ctx context.Context, _ nothing, emit func(archivePart) error) error {
	out := bufio.NewWriterSize(blockstream.Sink(func(data []byte) error { return emit(archivePart{Data: data}) }), 256<<10)
	summary, err := d.venus.CheckpointPending(ctx, out)
	if err = errors.Join(err, out.Flush()); err != nil {
		return err
	}
	return emit(archivePart{Summary: summary})
}
