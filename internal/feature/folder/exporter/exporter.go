// Package exporter writes one state of a server's volume to a folder, as plain
// files. It needs no mount and no cache, and trusts no byte before its hash matches.
package exporter

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
	"github.com/caravanfs/caravanfs/internal/store/notes"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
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

// A Job is one export.
type Job struct {
	Server pb.VolumesClient
	Volume string
	// Snapshot, if set, is exported instead of the present.
	Snapshot string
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
	identity []byte
	head     volume.Position
	state    *pb.State
	compress bool
	root     *os.Root
	baseline *importer.Baseline

	mu    sync.Mutex
	stats Stats
	// folders has each after its parent.
	folders []item
	// linked has the names of each node that has several.
	linked map[volume.ID][]item
}

// Run exports to folder, which must be empty or missing.
func (j Job) Run(ctx context.Context, folder string) (Stats, error) {
	r := &run{Job: j, stats: Stats{Missing: []Failure{}}, linked: map[volume.ID][]item{}}
	top, err := r.top(ctx)
	if err != nil {
		return r.stats, err
	}
	if r.root, err = openEmpty(folder); err != nil {
		return r.stats, err
	}
	defer func() { _ = r.root.Close() }()
	r.baseline = importer.NewBaseline(notes.Drawer{Dir: j.NotesDir, Volume: r.identity}, r.head, folder)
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

func (r *run) top(ctx context.Context) (*volume.Node, error) {
	hello, err := r.Server.Hello(ctx, &pb.HelloRequest{Volume: r.Volume})
	if err != nil {
		return nil, err
	} else if hello.Right == pb.Right_RIGHT_LIST {
		return nil, fmt.Errorf("%s may only list the volume %q; ask its administrator for the right read", hello.User, r.Volume)
	}
	head, err := volume.DecodePosition(hello.Head)
	if err != nil {
		return nil, err
	}
	r.identity, r.head = hello.Identity, head
	r.state, r.compress = &pb.State{Volume: r.Volume, Seq: head.Seq}, slices.Contains(hello.Capabilities, string(rpc.Zstd))
	if r.Snapshot == "" {
		return volume.DecodeNode(hello.Root)
	}
	request := &pb.GetAttrRequest{State: r.state, Id: volume.EncodeIDs([]volume.ID{volume.Snapshots}), Name: []byte(r.Snapshot)}
	if era, numbered := volume.ParseEra(r.Snapshot); numbered {
		request.Id, request.Name = volume.EncodeIDs([]volume.ID{era.Of(volume.Root)}), nil
	}
	reply, err := r.Server.GetAttr(ctx, request)
	if err != nil {
		return nil, err
	} else if found, _ := volume.DecodeNodes(reply.Nodes); len(found) == 0 {
		return nil, fmt.Errorf("%s has no snapshot %q; see cfs snapshot list", r.Volume, r.Snapshot)
	}
	return volume.DecodeNode(reply.Nodes)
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
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := r.Server.List(ctx, &pb.ListRequest{State: r.state, Folders: volume.EncodeIDs([]volume.ID{dir.ID})})
	for listed := false; err == nil; {
		var page *pb.Nodes
		if page, err = stream.Recv(); errors.Is(err, io.EOF) && listed {
			return nil
		}
		var nodes []*volume.Node
		if listed = len(page.GetListed()) > 0; len(page.GetNodes()) > 0 {
			nodes, err = volume.DecodePlaced(page.Nodes)
		}
		if err == nil {
			err = r.write(ctx, r.place(dir, nodes))
		}
	}
	if errors.Is(err, io.EOF) {
		return wire.ErrMalformed
	}
	return err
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
