package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
)

// lastCalls is how long a server that is told to stop goes on answering the calls under way.
const lastCalls = 5 * time.Second

type serveJob struct {
	*target
	store            storeFlags
	history, gcEvery *time.Duration
	listen, folder   string
	resetAdmin       bool
	suspendUsers     bool
	monitor          monitorFlags
	geoplex          string
}

func serveCommand() *cobra.Command {
	f := &serveJob{target: newTarget(&cobra.Command{
		Use:   "serve --data DIR [--listen HOST:PORT] [--import FOLDER]",
		Short: "Serve volumes, in the foreground",
		Long: `Serve volumes, in the foreground.

The first start makes the volume "main" and the key DIR/admin.key. --import copies a
folder in; a later import of the same folder applies only what has changed in it,
and never undoes work done through a mount. Another folder is added to the first.

With --meta and --blobs the volumes are in PostgreSQL and S3, and any number of
servers can serve them. Credentials come from PGPASSWORD or ~/.pgpass, and from
AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or ~/.aws/credentials.`,
		Example: "  cfs serve --data /srv/caravan --import ~/projects\n  cfs serve --meta postgres://caravan@db/caravan --blobs s3://caravan",
		Args:    cobra.NoArgs,
	})}
	f.store.add(f.Command)
	f.Flags().Func("keep-history",
		"from now on, keep `DURATION` of history (at first 30d)", setDuration(&f.history))
	f.Flags().Func("gc-every",
		"from now on, free the rest every `DURATION`, or with 0 only on cfs gc (at first 1d)", setDuration(&f.gcEvery))
	f.Flags().StringVar(&f.listen, "listen", ":"+rpc.DefaultPort, "accept clients at `HOST:PORT`")
	f.Flags().StringVar(&f.folder, "import", "", "first bring `FOLDER` into the volume main")
	f.Flags().StringVar(&f.geoplex, "geoplex", "", "join a geoplex as the site in `FILE`, from cfs geoplex init")
	f.Flags().BoolVar(&f.resetAdmin, "reset-admin-key", false,
		"first replace the keys of the user admin by a new DIR/admin.key")
	f.Flags().BoolVar(&f.suspendUsers, "suspend-users", false,
		"first suspend all but the user admin, until cfs user resume")
	f.monitor.add(f.Command)
	return cli.LongRunning(f.does(f.serve))
}

// setDuration is for a flag whose absence differs from every value.
func setDuration(setting **time.Duration) func(string) error {
	return func(text string) error {
		*setting = new(time.Duration)
		return (*durationFlag)(*setting).Set(text)
	}
}

// listen names the flag to change if the address cannot be had.
func listen(flag, address string) (net.Listener, error) {
	l, err := net.Listen("tcp", address)
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		return nil, fmt.Errorf("%s: %w; choose another %s", address, failed.Err, flag)
	}
	return l, err
}

func (f *serveJob) serve() (err error) {
	logger, err := f.monitor.logger(f.ErrOrStderr())
	if err != nil {
		return err
	}
	dir, options, err := f.store.options(logger)
	if err != nil {
		return err
	}
	if err := f.checkFolders(); err != nil {
		return err
	}
	options.History, options.CollectEvery, options.Geoplex = f.history, f.gcEvery, f.geoplex
	options.Heartbeat = durationIn("CARAVANFS_HEARTBEAT")
	s, err := server.Open(dir, options)
	if err != nil {
		return err
	}
	defer func() {
		// Being told to stop is no failure, and the next start completes an import.
		if f.ctx.Err() != nil && errors.Is(err, context.Canceled) {
			err = nil
		}
		if err = errors.Join(err, s.Close()); err == nil {
			logger.Info("stopped")
		}
	}()
	stopMonitor, err := f.monitor.start(s, logger)
	if err != nil {
		return err
	}
	defer stopMonitor()
	if f.resetAdmin {
		if err := s.ResetAdmin(); err != nil {
			return err
		}
	}
	if f.suspendUsers {
		if err := s.SuspendUsers(); err != nil {
			return err
		}
	}
	if f.folder != "" {
		// A bad address should not have to wait for a long import to be noticed.
		if l, err := listen("--listen", f.listen); err != nil {
			return err
		} else if err := errors.Join(l.Close(), f.importFolder(s)); err != nil {
			return err
		}
	}
	l, err := listen("--listen", f.listen)
	if err != nil {
		return err
	}
	key := quoted(s.AdminKeyPath())
	// Only the first server of a store has made one.
	if _, err := os.Stat(s.AdminKeyPath()); err != nil {
		key = "FILE"
	}
	f.printf("Ready. To mount the volume, here or wherever you copy the key:\n  cfs mount %s MOUNTPOINT --key %s\n",
		reachable(l.Addr()), key)
	logger.Info("serving", "address", l.Addr().String())
	failed := make(chan error, 1)
	go func() { failed <- s.Serve(l) }()
	select {
	case err := <-failed:
		return err
	case <-f.ctx.Done():
		logger.Info("stopping")
		ctx, cancel := context.WithTimeout(context.Background(), lastCalls)
		defer cancel()
		s.Drain(ctx)
		return nil
	}
}

// importFolder does not fail over skipped items, since the rest of the volume should still be served.
func (f *serveJob) importFolder(s *server.Server) error {
	options := importer.Options{Progress: f.showImporting}
	options.NotesDir, _ = importNotesDir()
	r, err := importer.Local(f.ctx, s, server.DefaultVolume, f.folder, options)
	f.progress.Done()
	if err != nil {
		printSome(f.printf, "Deleted", r.DeletedPaths, r.Deleted)
		return about("importing", err)
	}
	f.describeImported(f.folder, importedOf(r))
	return nil
}

// reachable names this machine where the server listens on all its addresses.
func reachable(address net.Addr) string {
	tcp := address.(*net.TCPAddr)
	if name, err := os.Hostname(); err == nil && tcp.IP.IsUnspecified() {
		return net.JoinHostPort(name, fmt.Sprint(tcp.Port))
	}
	return tcp.String()
}

// checkFolders catches the mistakes of a first start before anything is written.
func (f *serveJob) checkFolders() error {
	if f.folder != "" {
		if _, err := os.Stat(f.folder); err != nil {
			return fmt.Errorf("%s: %w; name an existing folder after --import", f.folder, errors.Unwrap(err))
		}
	}
	if f.store.data == "" || f.store.meta != "" {
		return nil
	}
	entries, _ := os.ReadDir(f.store.data)
	if slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == "lock" || e.Name() == "log" }) {
		return nil
	}
	if at := slices.IndexFunc(entries, isUsersFile); at >= 0 {
		return fmt.Errorf("%s: the folder has other files, such as %q; --data takes a new or empty one, "+
			"and --import FOLDER brings files in", f.store.data, entries[at].Name())
	}
	return nil
}

// isUsersFile leaves out what a new disk, a new account or a server's set-up puts in a folder.
func isUsersFile(e fs.DirEntry) bool {
	name := e.Name()
	return !strings.HasPrefix(name, ".") && !slices.Contains([]string{".key", ".geoplex"}, filepath.Ext(name)) &&
		!slices.Contains([]string{"lost+found", "index.db", "geoplex"}, name)
}
