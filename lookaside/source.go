// Package lookaside searches places that are cheaper than the server for
// content: a USB key, a DVD, an old checkout.
//
// A Set holds Sources in the order that they were included. It verifies what
// they return, measures what they cost, and never waits long for one, so a
// Source may be stale, damaged, slow or gone. The package knows nothing of
// volumes or the cache, and nothing of how a Source works: an Opener makes them.
package lookaside

import (
	"context"
	"errors"
	"iter"
	"log/slog"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A Want is a block, with all that may help to find it.
type Want struct {
	// Block is the chunk or recipe wanted, with its offset in the file.
	Block content.Piece
	// File is the whole file. It equals Block.Ref for a small file.
	File content.Ref
	// SHA1 is that of the whole file, or zero if unknown.
	SHA1 content.SHA1
	// Path is the file's in the volume, with no leading slash. It may be empty.
	Path string
}

// A Source offers content that is cheaper to get than the server's. It may be
// stale, damaged or gone: the Set verifies what it returns. Its methods are
// called concurrently, and those that take a context may block for ever.
type Source interface {
	// Info answers from memory.
	Info() Info
	// MayHave answers from memory whether Copies is worth calling.
	MayHave(w Want) bool
	// Copies yields what may be the block, likeliest first, in slices that the
	// caller keeps. A copy that has been deleted is yielded as nil. An error
	// says that the source itself is in trouble.
	Copies(ctx context.Context, w Want) iter.Seq2[[]byte, error]
	// Check fails if the source is gone or must be opened again.
	Check(ctx context.Context) error
	// Close ends background work. Other calls may still be under way.
	Close() error
}

// An OlderSource is a Source that also finds files by path.
type OlderSource interface {
	Source
	// Older reads the source's version of the file at w.Path into buf, which it
	// fills unless the file ends, and does not keep. It fails with ErrNoFile if it has none.
	Older(ctx context.Context, w Want, buf []byte, offset int64) (int, error)
}

// A PooledSource is searched outside the Set, together with others of its kind.
// The Set only remembers and lists it.
type PooledSource interface {
	Source
	// Pooled answers from memory with the source's state and counts.
	Pooled() Stats
}

var (
	// ErrAbsent says that a source is not where it was, as when unplugged.
	ErrAbsent = errors.New("not there; is the device plugged in?")
	// ErrNoFile says that a source has no version of a file.
	ErrNoFile = errors.New("no such file in the source")
)

// Info describes an open Source.
type Info struct {
	// Path is the requested one, or where the source has moved to.
	Path string
	// Index and Folder are the paths of its index and its files, if it has them.
	Index, Folder string
	// ID recognises the source at another path.
	ID string
	// Kind is one word for people, such as "index" or "folder".
	Kind    string
	Entries int
	// Indexing is true while the source is usable but still learning what it has.
	Indexing bool
	// NeedsSHA1 is true if its hashes are SHA-1 only.
	NeedsSHA1 bool
}

// A Request asks an Opener for a Source. Only Path must be set.
type Request struct {
	// Path is what the user named, or where the source was last seen.
	Path string
	// ID is the source's when it was last seen, or empty the first time.
	ID string
	// Media lists the mount points on which a source that moved may be found.
	Media []string
	// Unasked says that no one named Path: it is a medium that was plugged in.
	// It may be used only if it has an index, and only for its own files.
	Unasked bool
	// Scratch is a folder that the source may create, to keep files in for as
	// long as it is included.
	Scratch string
	// Alive is called now and then by an Opener that has much to read, so as not
	// to be taken for hung.
	Alive func()
	// Logger takes what goes wrong in the background.
	Logger *slog.Logger
}

// An Opener makes a Source. Its errors name the path, and wrap ErrAbsent if
// nothing is there. The context covers only the opening.
type Opener func(context.Context, Request) (Source, error)

// A State says whether a source can be used.
type State string

const (
	// Loading sources are remembered from the last mount and not yet open.
	Loading State = "loading"
	// Ready sources are searched.
	Ready State = "ready"
	// Indexing sources are searched, so far by path.
	Indexing State = "indexing"
	// Absent sources are used again when they are plugged in.
	Absent State = "absent"
	// SetAside sources hung or failed, and are tried again later.
	SetAside State = "set aside"
)

// Stats describes an included source. Its counts are of blocks, and start when
// the source is included or the Set is made.
type Stats struct {
	Source string `json:"source"`
	Kind   string `json:"kind"`
	State  State  `json:"state"`
	// Problem says why the source is set aside.
	Problem string `json:"problem,omitempty"`
	// Auto is true if the source was included because it was plugged in.
	Auto     bool  `json:"auto,omitempty"`
	Entries  int64 `json:"entries"`
	Attempts int64 `json:"attempts"`
	Hits     int64 `json:"hits"`
	// StaleHits counts copies that had changed or been deleted.
	StaleHits  int64 `json:"stale_hits"`
	BytesSaved int64 `json:"bytes_saved"`
	// Skipped counts blocks not read from the source because the link was faster.
	Skipped int64 `json:"skipped"`
}
