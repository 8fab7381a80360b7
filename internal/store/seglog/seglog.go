// Package seglog is a kv.Store on a log of checksummed batches in segment
// files. It lies under the client's cache and the server, and knows nothing of
// what their keys mean.
//
// The log is the truth. The index, in bbolt or in memory, only says where each
// key's newest record is, and is rebuilt whenever it is missing, stale or
// damaged. Checkpoints note which records are live, and the cleaner copies
// those out of segments that are mostly dead. docs/internals/storage.md has the formats
// and says what can be lost.
//
// The package takes no lock on its folder: callers must.
package seglog

import (
	"log/slog"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/segment"
)

// DefaultSegmentSize is used when Options gives none.
const DefaultSegmentSize = 32 << 20

// Write refuses keys and values past these sizes, and empty keys.
const (
	MaxKey   = record.MaxKey
	MaxValue = record.MaxValue
)

var (
	// ErrClosed says that the log has been closed.
	ErrClosed = segment.ErrClosed
	// ErrNewer says that a file was written by a later release.
	ErrNewer = record.ErrNewer
)

type (
	// A Disk is the flat folder of files that holds a log.
	Disk = disk.Disk
	// A File is an open file of a Disk.
	File = disk.File
)

// Dir returns the folder at path as a Disk, and makes it if it is missing.
func Dir(path string) (Disk, error) { return disk.Dir(path) }

// Options may differ from one Open of a log to the next.
type Options struct {
	// IndexPath is the bbolt file. If it is empty, the index is kept in memory
	// and rebuilt by every Open.
	IndexPath string
	// SegmentSize is the size at which a segment is sealed. A larger batch gets
	// a segment to itself.
	SegmentSize int64
	// GrowTo, if set, lets segments double up to this size as the log grows. The reserve doubles with them.
	GrowTo int64
	// Padded makes small, frequent syncs cheaper, by writing zeros ahead. It is not for a Disk that can only append.
	Padded bool
	// Logger, if set, hears of damage and of background work that failed.
	Logger *slog.Logger
}

// Usage counts the bytes in segment files, and those of them that are live.
// Live may count replaced records until the next Checkpoint, Clean or Compact.
type Usage struct{ Disk, Live int64 }

// A Segment is a sealed segment file, with its share of the Usage.
type Segment struct {
	ID         uint64
	Size, Live int64
}
