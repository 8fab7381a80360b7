package index

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/index/internal/walk"
	"github.com/caravanfs/caravanfs/internal/content"
)

// ErrEmpty says that a folder has nothing in it at all, as the mount point of
// an unplugged device has.
var ErrEmpty = errors.New("the folder is empty; is the device plugged in?")

// Options tune Build. The zero value writes DefaultName in the folder.
type Options struct {
	// Output is the index file to write.
	Output string
	// Format is Native, which is the default, or Coda.
	Format Format
	// Rehash reads every file, also those that look unchanged.
	Rehash bool
	// Known has the hashes of files that the caller has just written. An entry
	// spares the reading while its file has that Size and ModTime, as the device
	// reports them. Its Origin and Offset are kept in any case.
	Known []Entry
	// Avoid lists absolute paths of folders to stay out of.
	Avoid []string
	// Workers is how many files are read at once; by default one for each core.
	Workers int
	// Progress is called often, by one goroutine at a time.
	Progress func(Progress)
}

// Progress says how far a Build is. The totals are zero while it lists files.
type Progress struct {
	Found                    int
	Hashed, ToHash           int
	HashedBytes, ToHashBytes int64
}

// A Report says what a Build did.
type Report struct {
	Index       string  `json:"index"`
	Files       int     `json:"files"`
	Bytes       int64   `json:"bytes"`
	Hashed      int     `json:"hashed"`
	HashedBytes int64   `json:"hashed_bytes"`
	Skipped     Skipped `json:"skipped"`
	// Written is false if the index was up to date.
	Written bool `json:"written"`
}

// Skipped counts what is left out of an index.
type Skipped struct {
	// System counts folders such as .Trashes and lost+found.
	System     int `json:"system"`
	Unreadable int `json:"unreadable"`
	Links      int `json:"links"`
	// Special counts FIFOs, sockets and device nodes.
	Special int `json:"special"`
}

// Build indexes the regular files under folder and replaces the index
// atomically. It reads only the files that changed since that was written.
func Build(ctx context.Context, folder string, o Options) (Report, error) {
	out, err := newOutput(folder, o.Output, cmp.Or(o.Format, Native))
	if err != nil {
		return Report{}, err
	}
	header := out.header()
	header.Built = time.Now()
	previous := sync.OnceValue(out.previous)
	go previous()
	meter := &meter{report: o.Progress}
	entries, skipped, err := list(ctx, out.tree, o, meter)
	old := previous()
	if err != nil {
		return Report{}, err
	}
	entries = out.withoutOwnFiles(entries)
	if header.ID = old.ID; header.ID == [len(header.ID)]byte{} {
		_, _ = rand.Read(header.ID[:])
	}

	plan := planReuse(entries, old, o.Rehash)
	if err := plan.adopt(o.Known); err != nil {
		return Report{}, err
	}
	upToDate := old.Format == header.Format && old.Tree == header.Tree && old.AbsoluteTree == header.AbsoluteTree &&
		plan.nothingChanged(old.Len())
	if !upToDate {
		if err := out.probe(); err != nil {
			return Report{}, err
		}
		hasher := hasher{tree: out.tree, workers: workers(o), meter: meter}
		if err := plan.carryOut(ctx, hasher); err != nil {
			return Report{}, err
		}
		listed := len(entries)
		entries = slices.DeleteFunc(entries, func(e Entry) bool { return e.Size == unreadable })
		skipped.Unreadable += listed - len(entries)
		if err := out.write(header, entries); err != nil {
			return Report{}, err
		}
	}
	report := Report{
		Index: out.path, Files: len(entries), Skipped: skipped, Written: !upToDate,
		Hashed: meter.now.Hashed, HashedBytes: meter.now.HashedBytes,
	}
	for i := range entries {
		report.Bytes += entries[i].Size
	}
	return report, nil
}

// Survey lists the files that Build would index, without reading them. The
// result is a List with sizes and times but no hashes. Of the options it uses
// Avoid, Workers and Progress.
func Survey(ctx context.Context, folder string, o Options) (*Index, error) {
	entries, _, err := list(ctx, folder, o, &meter{report: o.Progress})
	if err != nil {
		return nil, err
	}
	x := &Index{Header: Header{Format: List}}
	for _, e := range entries {
		x.entries.add(e)
	}
	return x, nil
}

func workers(o Options) int {
	if o.Workers > 0 {
		return o.Workers
	}
	return runtime.GOMAXPROCS(0)
}

// list returns entries with no hashes, in the order of comparePaths.
func list(ctx context.Context, tree string, o Options, m *meter) ([]Entry, Skipped, error) {
	found := func(files int) { m.update(func(p *Progress) { p.Found += files }) }
	folders, skipped, err := walk.Tree(ctx, tree, walk.Options{Workers: workers(o), Avoid: o.Avoid, Found: found})
	if err != nil {
		return nil, Skipped{}, describe(tree, err)
	}
	entries := make([]Entry, 0, m.now.Found)
	for _, folder := range folders {
		for _, f := range folder.Files {
			if len(folder.Prefix)+len(f.Name) > maxPath || f.Size > content.MaxSize {
				skipped.Unreadable++
				continue
			}
			entries = append(entries, Entry{Path: folder.Prefix + f.Name, Size: f.Size, ModTime: f.ModTime})
		}
	}
	return entries, Skipped(skipped), nil
}

// describe names path and the cause, without the system call.
func describe(path string, err error) error {
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err
	}
	return fmt.Errorf("%s: %w", path, err)
}

// A meter gathers the workers' progress.
type meter struct {
	report func(Progress)
	mu     sync.Mutex
	now    Progress
}

func (m *meter) update(change func(*Progress)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change(&m.now)
	if m.report != nil {
		m.report(m.now)
	}
}
