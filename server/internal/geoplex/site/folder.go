// Package site runs the protocol for real: on a data folder, over TCP, and by the clock.
package site

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/link"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/logdisk"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitefile"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// In a data folder.
const (
	logFolder = "log"
	ownFolder = "geoplex"
	savedFile = "site.geoplex"
)

const (
	keyFormat   = "G" // → format, and the check of the site's file
	keyScrubbed = "H" // → when the last scrub ended
	keyPutBack  = "R" // → nothing, from a recovery until the server has dealt with it
	formatMagic = "CaravanFS geoplex data "
	format      = formatMagic + "1 "
	// tableSegment is small, since most of the table is soon dead.
	tableSegment = 256 << 10
)

// A folder is a data folder's part in a geoplex, open. Its user must have locked it.
type folder struct {
	dir     string
	file    *sitefile.File
	logger  *slog.Logger
	table   *seglog.Log
	disk    *logdisk.Disk
	node    *protocol.Node
	client  *link.Client
	server  *link.Server
	returns chan struct{} // a site that was down has called
}

// Joined reports whether a data folder belongs to a geoplex.
func Joined(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, ownFolder))
	return !errors.Is(err, fs.ErrNotExist)
}

// openFolder starts the geoplex's folder if there is none, for a site that is either new or lost.
func openFolder(dir string, file *sitefile.File, lost bool, logger *slog.Logger) (_ *folder, err error) {
	f := &folder{dir: dir, file: file, logger: logger, client: link.NewClient(file), returns: make(chan struct{}, 1)}
	own, errOwn := disk.Dir(filepath.Join(dir, ownFolder))
	log, errLog := disk.Dir(filepath.Join(dir, logFolder))
	if err := errors.Join(errOwn, errLog); err != nil {
		return nil, err
	}
	f.table, err = seglog.Open(own, seglog.Options{IndexPath: filepath.Join(dir, ownFolder, "index.db"), SegmentSize: tableSegment, Logger: logger})
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = f.table.Close()
		}
	}()
	if err := f.checkFormat(); err != nil {
		return nil, err
	} else if err := f.saveFile(); err != nil {
		return nil, err
	} else if f.disk, err = logdisk.Open(file.BlockKey(), log, f.table); err != nil {
		return nil, err
	}
	if f.node, err = protocol.Open(protocol.Config{
		Layout: file.Layout, Names: file.Names(), Self: file.Self, Table: f.table, Disk: own, Medium: f.disk, Network: f.client, Now: time.Now, Lost: lost,
	}); err != nil {
		return nil, err
	}
	f.client.Moved = f.node.Address
	f.server, err = link.NewServer(file, f.answer)
	return f, err
}

// saveFile writes only a change, so that a server can start on a full disk.
func (f *folder) saveFile() error {
	path := filepath.Join(f.dir, ownFolder, savedFile)
	if saved, _ := os.ReadFile(path); bytes.Equal(saved, f.file.Marshal()) {
		return nil
	}
	return atomicfile.Write(path, f.file.Marshal(), 0o600)
}

func (f *folder) checkFormat() error {
	const damaged = format + "damaged"
	want := format + f.file.Check()
	stored, err := f.table.Get([]byte(keyFormat))
	var batch kv.Batch
	if len(f.table.Damaged()) > 0 {
		// Checksums would be wrong for good, and the next start would not notice.
		stored, err = []byte(damaged), nil
		batch.Put([]byte(keyFormat), stored)
	} else if errors.Is(err, kv.ErrNotFound) {
		stored, err = []byte(want), nil
		batch.Put([]byte(keyFormat), stored)
	}
	switch err := errors.Join(err, f.table.Write(&batch)); {
	case err != nil || string(stored) == want:
		return err
	case string(stored) == damaged:
		return errors.New("the folder geoplex is damaged; run cfs geoplex recover on an empty folder, or delete it to serve this one alone")
	case !strings.HasPrefix(string(stored), format):
		return fmt.Errorf("the folder geoplex is from a newer version (%.26q); upgrade cfs", stored)
	}
	return fmt.Errorf("the folder is another site than %s, or of another geoplex; use its own file, or to join a new geoplex, first delete the folder geoplex in it", f.file.Name())
}

func (f *folder) answer(from int, request *sitepb.Request) (*sitepb.Reply, error) {
	if f.client.Down(from) {
		defer ring(f.returns)
	}
	return f.node.Answer(from, request)
}

func ring(bell chan struct{}) {
	select {
	case bell <- struct{}{}:
	default:
	}
}

func (f *folder) address(site int) string {
	if moved := f.node.Address(site); moved != "" {
		return moved
	}
	return f.file.Members[site].Address
}

// listenFor answers at the port of an address that others dial, on its host if that is one of this machine's numbers.
func (f *folder) listenFor(address string) error {
	host, port, _ := net.SplitHostPort(address)
	ip, notIP := netip.ParseAddr(host)
	var (
		l   net.Listener
		err error
	)
	if notIP == nil || host == "localhost" {
		l, err = net.Listen("tcp", address)
	}
	// A name may mean something else here than to others, and a number may be a router's.
	if l == nil && !ip.IsLoopback() && host != "localhost" {
		l, err = net.Listen("tcp", ":"+port)
	}
	if err == nil {
		f.server.Listen(l)
	}
	return err
}

func (f *folder) close() error {
	f.server.Close()
	f.client.Close()
	return f.table.Close()
}

// discard closes a folder of which no other site has taken notice, and leaves no trace of it.
func (f *folder) discard() {
	_ = f.close()
	_ = os.RemoveAll(filepath.Join(f.dir, ownFolder))
	_ = os.Remove(filepath.Join(f.dir, logFolder)) // only if it is empty
}
