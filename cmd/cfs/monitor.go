package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/server"
)

// monitorFlags say how a server reports on itself.
type monitorFlags struct{ metrics, logFormat, logLevel string }

func (f *monitorFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.metrics, "metrics", "", "answer Prometheus and health probes at `HOST:PORT`, with no key")
	cmd.Flags().StringVar(&f.logFormat, "log-format", "text", "write the log as `text` or json")
	cmd.Flags().StringVar(&f.logLevel, "log-level", "info", "log from `LEVEL` up: debug (every call), info, warn or error")
}

func (f monitorFlags) logger(messages io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(f.logLevel)) != nil {
		return nil, cli.Usagef("--log-level is debug, info, warn or error")
	}
	switch options := (&slog.HandlerOptions{Level: level}); f.logFormat {
	case "text":
		return slog.New(slog.NewTextHandler(messages, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(messages, options)), nil
	}
	return nil, cli.Usagef("--log-format is text or json")
}

func (f monitorFlags) start(s *server.Server, logger *slog.Logger) (stop func(), err error) {
	if f.metrics == "" {
		return func() {}, nil
	}
	l, err := listen("--metrics", f.metrics)
	if err != nil {
		return nil, err
	}
	web := &http.Server{
		Handler: s.Monitor(), Protocols: new(http.Protocols), ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 5 * time.Minute,
		MaxHeaderBytes: 16 << 10, ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
	}
	web.Protocols.SetHTTP1(true)
	web.Protocols.SetUnencryptedHTTP2(true)
	logger.Info("serving metrics", "address", l.Addr().String())
	go func() {
		if err := web.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			logger.Error("metrics are no longer served", "error", err)
		}
	}()
	return func() {
		// Those who watch the server's health have yet to hear that it stops.
		ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		defer cancel()
		_ = web.Shutdown(ctx)
		_ = web.Close()
	}, nil
}
