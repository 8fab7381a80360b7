package main

import (
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/net/logins"
	"github.com/caravanfs/caravanfs/rpc"
)

func loginCommand() *cobra.Command {
	var keyFile string
	t := newTarget(&cobra.Command{
		Use:     "login HOST:PORT --key FILE",
		Short:   "Check a key against a server, and remember it",
		Example: "  cfs login office:7420 --key admin.key",
		Args:    cobra.ExactArgs(1),
	})
	t.Flags().StringVar(&keyFile, "key", "", "the key `FILE` from the server's administrator")
	return t.does(func() error {
		address, err := rpc.ParseAddresses(t.args[0])
		if err != nil {
			return cli.Usage(err)
		} else if keyFile == "" {
			return cli.Usagef("name the key with --key FILE")
		}
		user, err := logins.Login(t.ctx, address, keyFile)
		if err != nil {
			return err
		}
		return t.write(func() { t.printf("Logged in to %s as %s.\n", address, user) })
	})
}
