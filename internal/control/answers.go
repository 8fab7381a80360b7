package control

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus"
)

// A Choice settles the conflict at a path, or all those under it.
type Choice struct {
	Path string
	Keep api.Keep
}

// A VersionQuery asks for the newest versions of a path.
type VersionQuery struct {
	Path string
	Most int
}

// A LostHost is one to give up.
type LostHost struct {
	Host   string
	DryRun bool
}

// A Rebuild describes the device that replaces a lost VA.
type Rebuild struct {
	Device string
	Size   int64
	Force  bool
}

// A VAHost is one to add to a VA, or to remove from it.
type VAHost struct {
	Name  string
	Force bool
}

func syncWithin(v *venus.Venus, ctx context.Context, timeout time.Duration) error {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, timeout, fmt.Errorf("not finished after %v", timeout))
		defer cancel()
	}
	return v.Sync(ctx)
}

func refresh(v *venus.Venus, ctx context.Context, wait bool) error {
	if wait {
		return v.CatchUp(ctx)
	}
	return v.Refresh(ctx)
}

// A LinkAction is what to do about the link to the server.
type LinkAction int

// The actions on the link.
const (
	Probe LinkAction = iota
	Disconnect
	Reconnect
)

func changeLink(v *venus.Venus, ctx context.Context, action LinkAction) error {
	switch action {
	case Probe:
		return v.Probe(ctx)
	case Disconnect:
		v.Disconnect()
	case Reconnect:
		return v.Reconnect(ctx)
	}
	return nil
}

// An ArchivePart has some of the bytes of a checkpoint's archive, or at the end its summary.
type ArchivePart struct {
	Data    []byte
	Summary api.Checkpoint
}

func checkpoint(v *venus.Venus, ctx context.Context, _ bool, emit func(ArchivePart) error) error {
	sink := blockstream.Sink(func(data []byte) error { return emit(ArchivePart{Data: data}) })
	out := bufio.NewWriterSize(sink, 256<<10)
	summary, err := v.CheckpointPending(ctx, out)
	if err = errors.Join(err, out.Flush()); err != nil {
		return err
	}
	return emit(ArchivePart{Summary: summary})
}

// A HoardChange removes the rules of some paths, and then adds others.
type HoardChange struct {
	Remove []string
	Add    []api.HoardRule
}

func changeHoard(v *venus.Venus, _ context.Context, c HoardChange) ([]api.HoardRule, error) {
	if len(c.Remove)+len(c.Add) > 0 {
		if err := v.ChangeHoard(c.Remove, c.Add); err != nil {
			return nil, err
		}
	}
	return v.HoardRules()
}

func walkHoard(v *venus.Venus, ctx context.Context, fetch bool) (api.HoardReport, error) {
	if fetch {
		return v.WalkHoard(ctx)
	}
	return v.VerifyHoard(ctx)
}

// A SourceAction is what a SourceChange does.
type SourceAction int

// The actions on the sources.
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

func changeSources(v *venus.Venus, ctx context.Context, changes []SourceChange) (_ Sources, failed error) {
	set := v.Sources()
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
		failed = cmp.Or(failed, err)
	}
	return Sources{set.Auto(), set.List()}, failed
}
