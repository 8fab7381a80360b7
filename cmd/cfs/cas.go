package main

import (
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/lookaside/web"
)

func casCommand() *cobra.Command {
	t := newTarget(&cobra.Command{
		Use:   "serve FOLDER [--listen HOST:PORT]",
		Short: "Serve an indexed folder over HTTP, in the foreground",
		Long: `Serve an indexed folder over HTTP, in the foreground, for cfs lka +http://HOST:PORT.

There is no key and no encryption. So it serves and lists only the indexed files whose
modes, and those of their folders up to FOLDER, let everyone read them. Any web server
that sends ranges does as well.`,
		Example: "  mkindex /srv/mirror && cfs cas serve /srv/mirror --listen :7421",
		Args:    cobra.ExactArgs(1),
	})
	address := t.Flags().String("listen", "127.0.0.1:7421", "accept anyone at `HOST:PORT`")
	return group(&cobra.Command{Use: "cas", Short: "Offer a folder's content to other machines"},
		cli.LongRunning(t.does(func() error { return t.serveFolder(t.args[0], *address) })))
}

func (t *target) serveFolder(folder, address string) error {
	handler, err := web.Handler(folder)
	if err != nil {
		return err
	}
	l, err := listen("--listen", address)
	if err != nil {
		return err
	}
	audience := "anyone who can reach that address"
	if l.Addr().(*net.TCPAddr).IP.IsLoopback() {
		audience = "anyone on this machine; --listen opens it to others"
	}
	t.printf("Serving what everyone may read in %s, with no key and no encryption, "+
		"to %s. To use it:\n  cfs lka +http://%s\n", folder, audience, reachable(l.Addr()))
	if info, err := os.Stat(folder); err == nil && !web.IsPublic(info.Mode()) {
		t.warnf("Nothing is served while %s is private; to open it: chmod a+rx %s\n", folder, quoted(folder))
	}
	server := &http.Server{Handler: handler, ReadTimeout: time.Minute, MaxHeaderBytes: 64 << 10}
	defer context.AfterFunc(t.ctx, func() { _ = server.Close() })()
	if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
