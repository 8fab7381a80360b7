package main

import (
	"cmp"
	"log/slog"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/server"
)

// storeFlags say where a server's data is.
type storeFlags struct{ data, meta, blobs, endpoint string }

func (f *storeFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.data, "data", "", "the server's `DIR`, with its volumes and admin.key; with --meta only the key goes there")
	cmd.Flags().StringVar(&f.meta, "meta", "", "keep names in the database at `URL`, such as postgres://USER@HOST/DATABASE")
	cmd.Flags().StringVar(&f.blobs, "blobs", "", "keep content in the bucket at `URL`, such as s3://BUCKET")
	cmd.Flags().StringVar(&f.endpoint, "s3-endpoint", "", "the `URL` of the bucket's service (default: AWS_ENDPOINT_URL, or else Amazon's)")
}

// given reports whether any of the flags is.
func (f storeFlags) given() bool { return f != storeFlags{} }

// options returns what server.Open takes.
func (f storeFlags) options(logger *slog.Logger) (dir string, o server.Options, err error) {
	switch {
	case !f.given():
		err = cli.Usagef("name the server's folder with --data DIR, or its stores with --meta and --blobs")
	case (f.meta == "") != (f.blobs == "") || f.endpoint != "" && f.blobs == "":
		err = cli.Usagef("a shared store needs both --meta postgres://… and --blobs s3://BUCKET")
	case hasPassword(f.meta) && logger != nil:
		logger.Warn("every user of this machine can see the password in --meta; put it in PGPASSWORD or ~/.pgpass")
	}
	return cmp.Or(f.data, "."), server.Options{Logger: logger, Meta: f.meta, Blobs: f.blobs, S3Endpoint: f.endpoint}, err
}

func hasPassword(address string) bool {
	u, err := url.Parse(address)
	if err != nil {
		return false
	}
	_, inUser := u.User.Password()
	return inUser || u.Query().Has("password")
}
