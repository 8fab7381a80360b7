package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
)

type serveFlags struct{ data, listen, folder string }

func serveCommand() *cobra.Command {
	var flags serveFlags
	cmd := &cobra.Command{
		Use:   "serve --data DIR [--listen HOST:PORT] [--import FOLDER]",
		Short: "Serve volumes, in the foreground",
		Long: `Serve volumes, in the foreground.

The first start makes the volume "main" and the key DIR/admin.key. --import copies a
folder in; a later import applies only what has changed in it, and never undoes
work done through a mount.`,
		Example: "  cfs serve --data /srv/caravan --import ~/projects",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if flags.data == "" {
				return cli.Usagef("name the server's folder with --data DIR")
			}
			return flags.serve(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	cmd.Flags().StringVar(&flags.data, "data", "", "keep the volumes and keys in `DIR`")
	cmd.Flags().StringVar(&flags.listen, "listen", ":"+rpc.DefaultPort, "accept clients at `HOST:PORT`")
	cmd.Flags().StringVar(&flags.folder, "import", "", "first bring `FOLDER` into the volume main")
	return longRunning(cmd)
}

func (f serveFlags) open() (net.Listener, error) {
	l, err := net.Listen("tcp", f.listen)
	if failed := new(net.OpError); errors.As(err, &failed) {
		return nil, fmt.Errorf("%s: %w; choose another --listen", f.listen, failed.Err)
	}
	return l, err
}

func (f serveFlags) serve(ctx context.Context, out, messages io.Writer) (err error) {
	s, err := server.Open(f.data, server.Options{Logger: slog.New(slog.NewTextHandler(messages, nil))})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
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
	_, _ = fmt.Fprintf(out, "Ready. To mount the volume, here or wherever you copy the key:\n  cfs mount %s MOUNTPOINT --key %s\n", reachable(l.Addr()), quoted(s.AdminKeyPath()))
	failed := make(chan error, 1)
	go func() { failed <- s.Serve(l) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return nil
	}
}

func importFolder(ctx context.Context, s *server.Server, folder string, out, messages io.Writer) error {
	progress := cli.NewProgress(messages)
	describe := func(stats server.ImportStats) string {
		return fmt.Sprintf("%s, %s read, %s", count(int(stats.Seen), "item"), size(stats.Bytes), count(int(stats.Changes), "change"))
	}
	stats, err := s.Import(ctx, server.DefaultVolume, folder, func(stats server.ImportStats) { progress.Update("Importing: " + describe(stats)) })
	if progress.Done(); err != nil {
		return fmt.Errorf("importing: %w", err)
	}
	_, _ = fmt.Fprintf(out, "Imported %s: %s\n", cli.Safe(folder), describe(stats))
	if stats.Skipped > 0 {
		_, _ = fmt.Fprintf(messages, "Skipped %s, such as: %s\n", count(int(stats.Skipped), "unreadable item"), cli.Safe(stats.FirstSkipped.Error()))
	}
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

// quoted makes a path safe to paste into a shell.
func quoted(path string) string {
	if strings.Trim(path, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-") == "" {
		return path
	}
	return cli.Safe("'" + strings.ReplaceAll(path, "'", `'\''`) + "'")
}
