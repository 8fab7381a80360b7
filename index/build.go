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
	b, err := begin(ctx, folder, o)
	if err != nil {
		return Report{}, err
	}
	if len(o.Known) > 0 || o.Rehash || !b.upToDate() {
		return b.update(ctx)
	}
	report := Report{Index: b.out.path, Skipped: b.files.skipped}
	for _, f := range b.files.all() {
		report.Files++
		report.Bytes += f.Size
	}
	return report, nil
}

// Scan returns the entries that Build would write, and whether the index
// already describes the same files. It needs no room, and no writable medium.
func Scan(ctx context.Context, folder string, o Options) (entries []Entry, upToDate bool, err error) {
	b, err := begin(ctx, folder, o)
	if err != nil {
		return nil, false, err
	}
	upToDate = b.upToDate()
	entries, err = b.hash(ctx)
	return entries, upToDate, err
}

// A builder takes a tree that has been listed to an index.
type builder struct {
	options Options
	out     output
	header  Header
	files   *listing
	meter   *meter
}

func begin(ctx context.Context, folder string, o Options) (*builder, error) {
	out, err := newOutput(folder, o.Output, cmp.Or(o.Format, Native))
	if err != nil {
		return nil, err
	}
	b := &builder{options: o, out: out, header: out.header(), meter: &meter{report: o.Progress}}
	if b.files, err = list(ctx, out.tree, o, b.meter); err != nil {
		return nil, err
	}
	b.files.drop(out.ownFiles())
	return b, nil
}

func (b *builder) upToDate() bool { return b.out.describes(b.header, b.files.digest()) }

// hash turns the listing into entries, reading what the previous index lacks.
func (b *builder) hash(ctx context.Context) ([]Entry, error) {
	entries, old := b.files.takeEntries(), b.out.previous()
	if b.header.ID = old.ID; old.ID == [len(old.ID)]byte{} {
		_, _ = rand.Read(b.header.ID[:])
	}
	plan := planReuse(entries, old, b.options.Rehash)
	if err := plan.adopt(b.options.Known); err != nil {
		return nil, err
	}
	if err := plan.carryOut(ctx, hasher{tree: b.out.tree, workers: workers(b.options), meter: b.meter}); err != nil {
		return nil, err
	}
	listed := len(entries)
	entries = slices.DeleteFunc(entries, func(e Entry) bool { return e.Size == unreadable })
	b.files.skipped.Unreadable += listed - len(entries)
	return entries, nil
}

// update replaces the index.
func (b *builder) update(ctx context.Context) (Report, error) {
	if err := b.out.probe(); err != nil {
		return Report{}, err
	}
	entries, err := b.hash(ctx)
	if err != nil {
		return Report{}, err
	}
	report := Report{
		Index: b.out.path, Files: len(entries), Skipped: b.files.skipped, Written: true,
		Hashed: b.meter.now.Hashed, HashedBytes: b.meter.now.HashedBytes,
	}
	for i := range entries {
		report.Bytes += entries[i].Size
	}
	b.header.listing = digestOf(entries)
	if err := b.out.write(b.header, entries); err != nil {
		return Report{}, err
	}
	return report, nil
}

// Survey lists the files that Build would index, without reading them. The
// result is a List with sizes and times but no hashes. Of the options it uses
// Avoid, Workers and Progress.
func Survey(ctx context.Context, folder string, o Options) (*Index, error) {
	files, err := list(ctx, folder, o, &meter{report: o.Progress})
	if err != nil {
		return nil, err
	}
	x := &Index{Header: Header{Format: List}}
	for prefix, f := range files.all() {
		x.entries.add(entryOf(prefix, f))
	}
	return x, nil
}

func workers(o Options) int {
	if o.Workers > 0 {
		return o.Workers
	}
	return runtime.GOMAXPROCS(0)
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
