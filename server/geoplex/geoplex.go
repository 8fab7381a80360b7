// Package geoplex lets independent servers, its sites, protect each other with
// checksums, so that any few of them can be destroyed and rebuilt. Init makes the
// sites' files, server.Options.Geoplex joins with one, and Recover rebuilds from one.
// It protects a segment log, and knows nothing of volumes or users.
package geoplex

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server/internal/datadir"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/site"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitefile"
)

// ErrInvalid says that the sites asked for cannot make a geoplex.
var ErrInvalid = errors.New("no such geoplex can be made")

// A Member is a site's name, and the HOST:PORT at which the others reach it.
type Member struct{ Name, Address string }

// Init writes NAME.geoplex into a folder for each site of a new geoplex, which survives
// the loss of as many sites as it has checksums. It replaces no file, and returns their paths.
func Init(folder string, checksums int, members []Member) (paths []string, err error) {
	var listed []sitefile.Member
	for _, m := range members {
		listed = append(listed, sitefile.Member{Name: m.Name, Address: m.Address})
	}
	files, err := sitefile.Generate(checksums, listed)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	} else if err := os.MkdirAll(folder, 0o700); err != nil {
		return nil, err
	}
	for _, f := range files {
		path := filepath.Join(folder, f.Name()+".geoplex")
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			return nil, cmp.Or(err, fmt.Errorf("%s exists, and may be the only key to a site; choose another --out", path))
		}
		paths = append(paths, path)
	}
	for i, f := range files {
		if err := atomicfile.Write(paths[i], f.Marshal(), 0o600); err != nil {
			for _, path := range paths[:i] {
				_ = os.Remove(path)
			}
			return nil, err
		}
	}
	return paths, nil
}

// RecoverOptions vary a recovery. The zero value is fine.
type RecoverOptions struct {
	// Address is where the other sites are to reach this one from now on.
	Address string
	// Listen is where to answer them during the recovery, if not at that address.
	Listen string
	// Salvage goes on without blocks that are damaged beyond repair. The result may then lack files, or be an earlier state.
	Salvage bool
	// TrustUsers keeps the recovered server from suspending its users. It is for a site that was wholly protected.
	TrustUsers bool
	// Progress is told how many of all groups are done: first for the site's data, and then for its checksums.
	Progress func(ofData bool, done, all uint64)
	Logger   *slog.Logger
}

// Recover rebuilds the site in a file, in a data folder that is empty or has a recovery that was cut off.
// From then on the geoplex refuses the site's earlier folder.
func Recover(ctx context.Context, file, dir string, o RecoverOptions) (m Member, err error) {
	r := site.Recovery{Listen: o.Listen, Salvage: o.Salvage, Progress: o.Progress, Logger: cmp.Or(o.Logger, slog.New(slog.DiscardHandler))}
	r.Trusted = o.TrustUsers
	if r.Progress == nil {
		r.Progress = func(bool, uint64, uint64) {}
	}
	if r.File, err = sitefile.Load(file); err != nil {
		return m, err
	} else if o.Address != "" {
		if r.Address, err = rpc.ParseAddress(o.Address); err != nil {
			return m, err
		}
	}
	unlock, err := datadir.Lock(dir)
	if err != nil {
		return m, err
	}
	m.Name = r.File.Name()
	m.Address, err = r.Run(ctx, dir)
	if err = errors.Join(err, unlock()); err != nil {
		err = fmt.Errorf("recovering %s into %s: %w", m.Name, dir, err)
	}
	return m, err
}
