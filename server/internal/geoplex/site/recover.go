package site

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/logdisk"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitefile"
)

// ErrNothing says that a site was lost before any state of it had been protected.
var ErrNothing = errors.New("the geoplex has no whole state of the site, which was lost before its first was protected; the folder has only checksums, and will serve as a new, empty server")

// A Recovery rebuilds a site in a data folder.
type Recovery struct {
	File *sitefile.File
	// Address is a new one for the site, and Listen where it answers meanwhile. Either may be empty.
	Address, Listen string
	// Salvage allows a log with holes where blocks are damaged beyond repair.
	Salvage bool
	// Trusted says that the site had nothing newer than what is recovered, so that Site.PutBack stays false.
	Trusted bool
	// Progress is told how many groups have been done, first for the site's data and then for its checksums.
	Progress func(ofData bool, done, all uint64)
	Logger   *slog.Logger
}

// Run goes on where an earlier one stopped, and returns the site's address. The caller must have locked the folder.
func (r Recovery) Run(ctx context.Context, dir string) (address string, err error) {
	if names, _ := os.ReadDir(filepath.Join(dir, logFolder)); len(names) > 0 && !Joined(dir) {
		return "", errors.New("the folder has a server's data; recover into an empty one")
	}
	f, err := openFolder(dir, r.File, true, r.Logger)
	if err != nil {
		return "", err
	}
	if err = r.run(ctx, f); !f.node.Claimed() {
		f.discard()
		return "", err
	}
	return f.address(r.File.Self), errors.Join(err, f.close())
}

func (r Recovery) run(ctx context.Context, f *folder) error {
	self := r.File.Self
	if own := f.node.Standings()[self]; own.Err != nil {
		return own.Err
	} else if !own.Progress.Rebuilding && !own.Progress.Restoring && !own.Progress.Flawed {
		return fmt.Errorf("the folder is the site %s already; serve it, or recover into an empty one", r.File.Name())
	} else if f.node.Claimed() && r.Address != "" && r.Address != f.address(self) {
		return fmt.Errorf("this recovery was begun for the address %s; go on with that, or begin again in an empty folder", f.address(self))
	}
	// This may tell of a later address. After a claim it would spread that.
	if !f.node.Claimed() {
		if err := f.node.Survey(ctx); err != nil {
			return err
		}
	}
	if f.node.Restoring() && !f.node.Decided() && f.client.Answers(ctx, self) {
		return fmt.Errorf("the site %s is running at %s; stop it first, if you mean to replace it", r.File.Name(), f.address(self))
	}
	if r.Listen != "" {
		l, err := net.Listen("tcp", r.Listen)
		if err != nil {
			return fmt.Errorf("%w; choose another --listen", err)
		}
		f.server.Listen(l)
	}
	if err := f.node.Claim(ctx, r.Address); err != nil {
		return err
	}
	if r.Listen == "" {
		if err := f.listenFor(f.address(self)); err != nil {
			r.Logger.Warn("the other sites' new writes stay unprotected until this one is served, unless you name a --listen", "error", err)
		}
	}
	if f.node.Restoring() {
		if err := f.notePutBack(!r.Trusted); err != nil {
			return err
		}
	}
	err := f.node.Restore(ctx, r.Salvage, func(done, all uint64) { r.Progress(true, done, all) })
	if isDamage(err) || errors.Is(err, logdisk.ErrHoles) {
		return fmt.Errorf("%w; run it again when all sites answer and have been scrubbed, or add --salvage to do without those blocks", err)
	} else if err == nil {
		err = f.node.Rebuild(ctx, func(done, all uint64) { r.Progress(false, done, all) })
	}
	if isDamage(err) && !f.node.Standings()[self].Progress.GetRebuilding() {
		r.Logger.Warn("some checksums for other sites are missing, and the server will go on trying to rebuild them", "error", err)
	} else if err != nil {
		return fmt.Errorf("%w; the same command goes on from here", err)
	}
	if sealed, err := f.disk.Sealed(); err != nil || sealed {
		return err
	}
	return ErrNothing
}

func (f *folder) notePutBack(putBack bool) error {
	var batch kv.Batch
	if putBack {
		batch.Put([]byte(keyPutBack), nil)
	} else {
		batch.Delete([]byte(keyPutBack))
	}
	if err := f.table.Write(&batch); err != nil {
		return err
	}
	return f.table.Sync()
}

// PutBack reports whether the log comes from a recovery, and so may lack its last writes, until ForgetPutBack.
func (s *Site) PutBack() (bool, error) { return s.table.Has([]byte(keyPutBack)) }

// ForgetPutBack says that the log has been made safe to serve.
func (s *Site) ForgetPutBack() error { return s.notePutBack(false) }

func isDamage(err error) bool {
	few, ok := errors.AsType[*protocol.TooFewError](err)
	return ok && few.Damage()
}
