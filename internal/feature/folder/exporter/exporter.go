// Package exporter writes one state of a volume to a folder, as plain
// files. It needs no mount and no cache, and trusts no byte before its hash matches.
package exporter

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// atOnce is how many folders are under way, to hide their round trips.
const atOnce = 6

// Stats count what an export has done so far.
type Stats struct {
	Items int64 `json:"items"`
	Bytes int64 `json:"bytes"`
	// Plain counts the items that lack a device node, a set-id bit or an extended attribute.
	Plain int64 `json:"plain"`
	// Missing lists what could not be written. None of it is left in part.
	Missing []Failure `json:"missing"`
	// NoNotes says why an import will not know the folder as an export, if so.
	NoNotes string `json:"no_notes,omitempty"`
}

// A Failure is one item that is not in the folder.
type Failure struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

// A Source is one state of a volume: at a server, or in a backup.
type Source interface {
	// List passes on each entry of a folder once.
	List(ctx context.Context, dir volume.ID, take func([]*volume.Node) error) error
	// Fetch passes on one parcel for each block, in order. The exporter verifies them.
	Fetch(ctx context.Context, blocks []content.Ref, take func(blockstream.Parcel) error) error
}

// A Job is one export. Its folder must be empty or missing.
type Job struct {
	// Privileged keeps set-id bits, device nodes and all extended attributes.
	Privileged bool
	// NotesDir gets the notes by which an import tells what has been changed in the folder.
	NotesDir string
	Progress func(Stats)
}

// An item is a node under one name.
type item struct {
	*volume.Node
	dir, name string
	// parent is the node of dir.
	parent volume.ID
}

func (it item) path() string { return path.Join(it.dir, it.name) }

type run struct {
	Job
	source Source
	// holder names the source in a reason why a file is missing.
	holder string
	// identity and head tell a later import what the folder was made from.
	identity []byte
	head     volume.Position
	root     *os.Root
	baseline *importer.Baseline

	mu    sync.Mutex
	stats Stats
	// folders has each after its parent.
	folders []item
	// linked has the names of each node that has several.
	linked map[volume.ID][]item
}

// FromServer exports a volume as the client first found it, or one of its snapshots if that has a name.
func (j Job) FromServer(ctx context.Context, client *remote.Client, snapshot, folder string) (Stats, error) {
	if err := client.Require(access.MayRead); err != nil {
		return Stats{}, err
	}
	top, err := topOf(ctx, client, snapshot)
	if err != nil {
		return Stats{}, err
	}
	r := &run{Job: j, source: client, holder: "the server", identity: client.Identity, head: client.Head}
	return r.export(ctx, top, folder)
}

// FromBackup exports what a backup has under a folder.
func (j Job) FromBackup(ctx context.Context, backup Source, top *volume.Node, folder string) (Stats, error) {
	r := &run{Job: j, source: backup, holder: "the backup"}
	return r.export(ctx, top, folder)
}

func (r *run) export(ctx context.Context, top *volume.Node, folder string) (_ Stats, err error) {
	r.stats.Missing, r.linked = []Failure{}, map[volume.ID][]item{}
	r.root, err = openEmpty(folder)
	if err != nil {
		return r.stats, err
	}
	defer func() { _ = r.root.Close() }()
	r.baseline = importer.NewBaseline(notes.Drawer{Dir: r.NotesDir, Volume: r.identity}, r.head, folder)
	r.folders = []item{{Node: top, dir: ".", name: "."}}
	err = r.walk(ctx)
	if err == nil {
		err = r.finish(ctx)
	}
	if err != nil {
		r.baseline.Abandon()
		r.restoreModes()
		return r.stats, err
	}
	// The files matter more than the notes: this may be a rescue, on a machine with no room at home.
	if err := r.baseline.Finish(); err != nil {
		r.stats.NoNotes = err.Error()
	}
	return r.stats, nil
}

// restoreModes is for an export that has failed. Importing its private folders would close the volume's.
func (r *run) restoreModes() {
	for _, dir := range slices.Backward(r.folders) {
		// Some were never made.
		_ = r.in(dir, func(at int) error { return r.setAttrs(at, dir.name, dir.Node) })
	}
}

func topOf(ctx context.Context, client *remote.Client, snapshot string) (*volume.Node, error) {
	if snapshot == "" {
		return client.Root, nil
	}
	at := volume.Link{Dir: volume.Snapshots, Name: snapshot}
	if era, numbered := volume.ParseEra(snapshot); numbered {
		at = volume.Link{Dir: era.Of(volume.Root)}
	}
	top, err := client.Lookup(ctx, at)
	if err == nil && top == nil {
		err = fmt.Errorf("%s has no snapshot %q; see cfs snapshot list", client.Volume, snapshot)
	}
	return top, err
}

func openEmpty(folder string) (*os.Root, error) {
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return nil, err
	}
	f, err := os.Open(folder)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	// A fresh disk has a lost+found.
	if names, _ := f.Readdirnames(2); len(names) > 0 && !slices.Equal(names, []string{"lost+found"}) {
		return nil, fmt.Errorf("%s is not empty; choose a new folder", folder)
	}
	// Until the end, no one else can put a link in the way. Not every disk has modes.
	_ = f.Chmod(0o700)
	return os.OpenRoot(folder)
}

// walk goes level by level.
func (r *run) walk(ctx context.Context) error {
	for done := 0; done < len(r.folders); {
		level := r.folders[done:]
		done = len(r.folders)
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(atOnce)
		for _, dir := range level {
			if dir.Entries > 0 {
				group.Go(func() error { return r.folder(ctx, dir) })
			}
		}
		if err := group.Wait(); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) folder(ctx context.Context, dir item) error {
	return r.source.List(ctx, dir.ID, func(nodes []*volume.Node) error { return r.write(ctx, r.place(dir, nodes)) })
}

// place returns the nodes that have one name, and keeps the others for the end.
func (r *run) place(dir item, nodes []*volume.Node) (single []item) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, n := range nodes {
		for _, l := range n.Links {
			switch it := (item{n, dir.path(), l.Name, dir.ID}); {
			case l.Dir != dir.ID:
			case len(n.Links) == 1:
				single = append(single, it)
			case !slices.ContainsFunc(r.linked[n.ID], func(other item) bool { return other.dir == it.dir && other.name == it.name }):
				r.linked[n.ID] = append(r.linked[n.ID], it)
			}
		}
	}
	return single
}

// finish adds the hard links, and then closes the folders from the bottom up.
func (r *run) finish(ctx context.Context) error {
	var firsts []item
	for _, names := range r.linked {
		firsts = append(firsts, names[0])
	}
	if err := r.write(ctx, firsts); err != nil {
		return err
	}
	for _, names := range r.linked {
		for _, it := range names[1:] {
			var err error
			if r.root.Link(names[0].path(), it.path()) == nil {
				err = r.note(it, nil)
			} else {
				// Where there are no hard links, a copy will do.
				err = r.write(ctx, []item{it})
			}
			if err != nil {
				return err
			}
		}
	}
	top, err := r.root.Open(".")
	if err != nil {
		return err
	}
	defer func() { _ = top.Close() }()
	for _, dir := range slices.Backward(r.folders) {
		if err := r.in(dir, func(at int) error { return r.setAttrs(at, dir.name, dir.Node) }); err != nil {
			return err
		}
		r.baseline.Add(dir.path(), dir.parent, dir.Node)
	}
	// The volume may be deleted next.
	return unix.Syncfs(int(top.Fd()))
}

// note counts an item. It returns those errors that would only repeat.
func (r *run) note(it item, err error) error {
	if err == nil && it.Kind != volume.Dir {
		r.baseline.Add(it.path(), it.parent, it.Node)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT), errors.Is(err, syscall.EROFS), errors.Is(err, syscall.EIO):
		return fmt.Errorf("%s: %w", path.Join(r.root.Name(), it.path()), err)
	case err != nil:
		r.stats.Missing = append(r.stats.Missing, Failure{it.path(), err.Error()})
	case it.Kind == volume.Dir:
		r.folders = append(r.folders, it)
		fallthrough
	default:
		r.stats.Items, r.stats.Bytes = r.stats.Items+1, r.stats.Bytes+it.Content.Size
	}
	r.Progress(r.stats)
	return nil
}

func (r *run) notePlain() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stats.Plain++
}
