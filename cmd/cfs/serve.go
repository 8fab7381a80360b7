package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
)

// lastCalls is how long a server that is told to stop goes on answering the calls under way.
const lastCalls = 5 * time.Second

type serveFlags struct {
	store            storeFlags
	history, gcEvery *time.Duration
	listen, folder   string
	resetAdmin       bool
	suspendUsers     bool
	monitor          monitorFlags
	geoplex          string
}

func serveCommand() *cobra.Command {
	var flags serveFlags
	cmd := &cobra.Command{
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
		RunE: func(cmd *cobra.Command, _ []string) error {
			return flags.serve(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	flags.store.add(cmd)
	cmd.Flags().Func("keep-history", "from now on, keep `DURATION` of history (at first 30d)", setDuration(&flags.history))
	cmd.Flags().Func("gc-every", "from now on, free the rest every `DURATION`, or with 0 only on cfs gc (at first 1d)", setDuration(&flags.gcEvery))
	cmd.Flags().StringVar(&flags.listen, "listen", ":"+rpc.DefaultPort, "accept clients at `HOST:PORT`")
	cmd.Flags().StringVar(&flags.folder, "import", "", "first bring `FOLDER` into the volume main")
	cmd.Flags().StringVar(&flags.geoplex, "geoplex", "", "join a geoplex as the site in `FILE`, from cfs geoplex init")
	cmd.Flags().BoolVar(&flags.resetAdmin, "reset-admin-key", false, "first replace the keys of the user admin by a new DIR/admin.key")
	cmd.Flags().BoolVar(&flags.suspendUsers, "suspend-users", false,
		"first suspend all but the user admin, until cfs user resume")
	flags.monitor.add(cmd)
	return longRunning(cmd)
}

// setDuration is for a flag whose absence differs from every value.
func setDuration(setting **time.Duration) func(string) error {
	return func(text string) error {
		*setting = new(time.Duration)
		return (*durationFlag)(*setting).Set(text)
	}
}

func (f serveFlags) open() (net.Listener, error) {
	l, err := net.Listen("tcp", f.listen)
	if failed := new(net.OpError); errors.As(err, &failed) {
		return nil, fmt.Errorf("%s: %w; choose another --listen", f.listen, failed.Err)
	}
	return l, err
}

func (f serveFlags) serve(ctx context.Context, out, messages io.Writer) (err error) {
	logger, err := f.monitor.logger(messages)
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
		if ctx.Err() != nil && errors.Is(err, context.Canceled) {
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
		if l, err := f.open(); err != nil {
			return err
		} else if err := errors.Join(l.Close(), importFolder(ctx, s, f.folder, out, messages)); err != nil {
			return err
		}
	}
	l, err := f.open()
	if err != nil {
		return err
	}
	key := quoted(s.AdminKeyPath())
	// Only the first server of a store has made one.
	if _, err := os.Stat(s.AdminKeyPath()); err != nil {
		key = "FILE"
	}
	_, _ = fmt.Fprintf(out, "Ready. To mount the volume, here or wherever you copy the key:\n  cfs mount %s MOUNTPOINT --key %s\n", reachable(l.Addr()), key)
	logger.Info("serving", "address", l.Addr().String())
	failed := make(chan error, 1)
	go func() { failed <- s.Serve(l) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		logger.Info("stopping")
		ctx, cancel := context.WithTimeout(context.Background(), lastCalls)
		defer cancel()
		s.Drain(ctx)
		return nil
	}
}

// importFolder does not fail over skipped items, since the rest of the volume should still be served.
func importFolder(ctx context.Context, s *server.Server, folder string, out, messages io.Writer) error {
	progress := cli.NewProgress(messages)
	var options importer.Options
	options.Progress = func(stats importer.Stats) { progress.Update("Importing: " + describeImport(stats)) }
	options.NotesDir, _ = importNotesDir()
	result, err := importer.Local(ctx, s, server.DefaultVolume, folder, options)
	progress.Done()
	if err != nil {
		printDeletions(out, result)
		return fmt.Errorf("importing: %w", err)
	}
	printImport(out, folder, result)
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
