package importer

import (
	"cmp"
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// A Server is one in this process.
type Server interface {
	// Dir is its data folder.
	Dir() string
	// Direct opens a volume for writing without a connection. It also returns the notes on the imports into it.
	Direct(volumeName string) (*home.Intake, notes.Shelf, error)
}

// Local is as Remote, for a server in this process.
func Local(ctx context.Context, s Server, volumeName, folder string, o Options) (Result, error) {
	intake, shelf, err := s.Direct(volumeName)
	if err != nil {
		return Result{}, err
	}
	job := Job{Options: o, Volume: localVolume{intake.Log(), intake}, Archive: shelf, DataDir: s.Dir()}
	result, err := job.run(ctx, folder)
	return result, cmp.Or(err, intake.Flush())
}

// A localVolume is imported into without a connection.
type localVolume struct {
	*home.Log
	intake *home.Intake
}

func (v localVolume) Passed(p volume.Position) (bool, error) {
	found, err := v.PositionAt(p.Seq)
	if errors.Is(err, home.ErrUnknownPosition) {
		return false, nil
	}
	return found == p, err
}

func (v localVolume) Lookup(at volume.Link) (*volume.Node, error) {
	if err := v.Refresh(); err != nil {
		return nil, err
	}
	state := v.Now()
	if at.Name == "" {
		return state.Named(at.Dir)
	}
	id, err := state.Child(at)
	if err != nil || id.IsZero() {
		return nil, err
	}
	return state.Named(id)
}

func (v localVolume) Put(b remote.Upload) error { return v.intake.Put(b.Ref, b.Data) }

func (v localVolume) SetSHA1(ref content.Ref, sum content.SHA1) error {
	return v.intake.SetSHA1(ref, sum)
}

func (v localVolume) Commit(ops []*volume.Op) error {
	err := v.intake.Flush()
	if err == nil {
		_, err = v.Log.Commit(ops)
	}
	return err
}
