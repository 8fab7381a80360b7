package server

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/server/internal/datadir"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/site"
	"github.com/caravanfs/caravanfs/server/internal/pgs3"
)

// collectionLease is held solely by a collection, and else by whatever holds that off.
const collectionLease = "collection"

// firstSegment is the size of a small store's segments. It takes two of an upload's batches, and the log's
// reserve is enough to clean it on a full disk.
const firstSegment = 2<<20 + 64<<10

// A backing is either kind of store, open. Hand on its Shared rather than
// itself, which hides what else that can do.
type backing struct {
	kv.Shared
	// opened is the same store, as a kv.Dumper and whatever more it is.
	opened kv.Store
	// log is nil unless the store is the embedded one.
	log *seglog.Log
	// site is nil unless that is in a geoplex.
	site *site.Site
	// reclaim gives back the room of what has been deleted, and says how much.
	reclaim func(context.Context) (int64, error)
	Close   func() error
}

// openStore writes no record: the store may be empty, and need not be a server's.
func openStore(dir string, o Options) (*backing, error) {
	switch {
	case o.Meta == "" && o.Blobs == "" && o.S3Endpoint == "":
		return openEmbedded(dir, o)
	case o.Geoplex != "":
		return nil, errors.New("a geoplex protects the store in a data folder, and not one in PostgreSQL and S3; leave out --geoplex, and replicate those")
	case o.Meta == "" || o.Blobs == "":
		return nil, errors.New("a shared store needs both --meta postgres://… and --blobs s3://BUCKET")
	}
	if _, err := os.Stat(filepath.Join(dir, "log")); err == nil {
		return nil, fmt.Errorf("%s: the folder has a store of its own; choose another --data, and move that one with cfs backup and cfs restore", dir)
	} else if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	shared, err := pgs3.Open(pgs3.Options{Database: o.Meta, Bucket: o.Blobs, Endpoint: o.S3Endpoint, Logger: o.Logger})
	if err != nil {
		return nil, err
	}
	return &backing{Shared: shared, opened: shared, reclaim: shared.Reclaim, Close: shared.Close}, nil
}

func openEmbedded(dir string, o Options) (*backing, error) {
	unlock, err := datadir.Lock(dir)
	if err != nil {
		return nil, err
	}
	b := new(backing)
	closeLog, err := b.openLog(dir, o)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", dir, err), unlock())
	}
	b.Shared, b.opened, b.reclaim = kv.Share(b.log), b.log, b.log.Reclaim
	b.Close = func() error { return errors.Join(closeLog(), unlock()) }
	return b, nil
}

// openLog opens a folder that has joined a geoplex only as its site, since other sites' data depends on it.
func (b *backing) openLog(dir string, o Options) (closeLog func() error, err error) {
	options := seglog.Options{
		IndexPath: filepath.Join(dir, "index.db"), SegmentSize: firstSegment, GrowTo: 16 * firstSegment, Logger: o.Logger,
	}
	if o.Geoplex != "" || site.Joined(dir) {
		if b.site, err = site.Open(dir, o.Geoplex, options); err != nil {
			return nil, err
		}
		b.log = b.site.Log()
		return b.site.Close, nil
	}
	disk, err := seglog.Dir(filepath.Join(dir, "log"))
	if err == nil {
		b.log, err = seglog.Open(disk, options)
	}
	return b.log.Close, err
}

// holdCollection waits for a collection on any server to end, and lets none begin
// until release. If the hold lapses, held ends and release says why.
func (b *backing) holdCollection(ctx context.Context) (held context.Context, release func() error, err error) {
	return b.Lease(ctx, collectionLease, false)
}
