package vm

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"
)

// A Version is one state that a VM has had.
type Version struct {
	Version string `json:"version"`
	// Folder is the path of its files.
	Folder string    `json:"folder"`
	Event  Event     `json:"event"`
	Host   string    `json:"host"`
	Time   time.Time `json:"time"`
	Parent string    `json:"parent,omitempty"`
	// Memory is the size of its saved memory. With none, it boots.
	Memory  int64 `json:"memory"`
	Current bool  `json:"current"`
	Aside   bool  `json:"aside"`
	// Problem says why its manifest cannot be read.
	Problem string `json:"problem,omitempty"`
}

// History returns the versions, oldest first.
func (v *VM) History() ([]Version, error) {
	all, err := v.versions()
	if err != nil {
		return nil, explain(v.Dir, err)
	}
	history := make([]Version, len(all))
	// Each may take a round trip.
	var reading errgroup.Group
	reading.SetLimit(16)
	for i, n := range all {
		reading.Go(func() error {
			history[i] = v.describe(all, n)
			return nil
		})
	}
	return history, reading.Wait()
}

func (v *VM) describe(all versions, n version) Version {
	current, _ := all.current()
	d := Version{Version: all.label(n.name), Folder: filepath.Join(v.Dir, n.dir()), Current: n == current, Aside: n.aside}
	m, err := v.readManifest(n.file(manifestFile))
	if err != nil {
		d.Problem = explain(v.Dir, err).Error()
		return d
	}
	if d.Event, d.Host, d.Time, d.Parent = m.Event, m.Host, m.Time, all.label(m.Parent); m.Guest != nil {
		d.Memory = m.Guest.Memory
	}
	return d
}

// A State is what a VM is doing, as far as this host knows.
type State string

// The states.
const (
	StateRunning    State = "running"
	StateCheckedOut State = "checked out"
	// StateCrashed is a VM that this host has checked out and does not run.
	StateCrashed   State = "crashed"
	StateSuspended State = "suspended"
	StateOff       State = "off"
	StateUnknown   State = "unknown"
)

// A Summary describes a VM.
type Summary struct {
	Dir      string    `json:"dir"`
	State    State     `json:"state"`
	Checkout *Checkout `json:"checkout"`
	// Version is the current one.
	Version string `json:"version"`
	Problem string `json:"problem,omitempty"`
}

func summarise(ctx context.Context, dir string) (s Summary, err error) {
	s = Summary{Dir: dir, State: StateUnknown}
	v, err := Open(ctx, dir)
	if err != nil {
		return s, err
	}
	defer v.Close()
	if s.Checkout, err = v.checkout(); err != nil {
		return s, explain(dir, err)
	}
	all, n, m, err := v.current()
	switch s.Version = all.label(n.name); {
	case v.host.running():
		s.State = StateRunning
	case s.Checkout != nil && s.Checkout.Here:
		s.State = StateCrashed
	case s.Checkout != nil:
		s.State = StateCheckedOut
	case err != nil:
	case m.Guest != nil:
		s.State = StateSuspended
	default:
		s.State = StateOff
	}
	return s, explain(dir, err)
}

// List finds the VMs under a folder, as far as it can be listed. It tells
// progress of each folder that it looks into.
func List(ctx context.Context, top string, progress func(dir string)) (found []Summary, unlisted int, err error) {
	found = []Summary{}
	err = filepath.WalkDir(top, func(dir string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil && dir == top:
			return explain(top, err)
		case err != nil:
			unlisted++
		case entry.IsDir():
			progress(dir)
			if _, err := os.Lstat(filepath.Join(dir, settingsFile)); err == nil {
				s, err := summarise(ctx, dir)
				if err != nil {
					s.Problem = err.Error()
				}
				found = append(found, s)
				return fs.SkipDir
			}
		}
		return ctx.Err()
	})
	return found, unlisted, err
}
