package main

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
	"github.com/caravanfs/caravanfs/rpc"
)

func loginCommand() *cobra.Command {
	var keyFile string
	cmd := &cobra.Command{
		Use:     "login HOST:PORT --key FILE",
		Short:   "Check a key against a server, and remember it",
		Example: "  cfs login office:7420 --key admin.key",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			address, err := rpc.ParseAddresses(args[0])
			if err != nil {
				return cli.Usagef("%w", err)
			} else if keyFile == "" {
				return cli.Usagef("name the key with --key FILE")
			}
			key, err := rpc.LoadKey(keyFile)
			if err != nil {
				return err
			}
			user, err := (&rpc.Dialer{Address: address, Key: key}).Login(cmd.Context())
			if err != nil {
				return fmt.Errorf("%s: %w", address, err)
			}
			if err := rememberKey(address, key); err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Logged in to %s as %s.\n", cli.Safe(address), cli.Safe(user))
			return err
		},
	}
	cmd.Flags().StringVar(&keyFile, "key", "", "the key `FILE` from the server's administrator")
	return cmd
}

func rememberedKeyPath(address string) (string, error) {
	config, err := os.UserConfigDir()
	return filepath.Join(config, "caravanfs", "keys", url.QueryEscape(address)+".key"), err
}

// rememberKey does so for each address of a list.
func rememberKey(address string, key *rpc.Key) error {
	for one := range strings.SplitSeq(address, ",") {
		path, err := rememberedKeyPath(one)
		if err == nil {
			err = os.MkdirAll(filepath.Dir(path), 0o700)
		}
		if err != nil {
			return err
		} else if err := key.Save(path); err != nil {
			return err
		}
	}
	last, err := lastLoginPath()
	if err != nil {
		return err
	}
	return atomicfile.Write(last, []byte(address+"\n"), 0o600)
}

func lastLoginPath() (string, error) {
	config, err := os.UserConfigDir()
	return filepath.Join(config, "caravanfs", "last-login"), err
}

// lastLogin returns the address of the server, or nothing.
func lastLogin() string {
	path, err := lastLoginPath()
	if err != nil {
		return ""
	}
	address, _ := os.ReadFile(path)
	return strings.TrimSpace(string(address))
}

// keyFor loads the given key file, or with none the one that login remembered.
func keyFor(address, keyFile string) (*rpc.Key, error) {
	if keyFile != "" {
		return rpc.LoadKey(keyFile)
	}
	for one := range strings.SplitSeq(address, ",") {
		if path, err := rememberedKeyPath(one); err == nil {
			if key, err := rpc.LoadKey(path); !errors.Is(err, fs.ErrNotExist) {
				return key, err
			}
		}
	}
	return nil, fmt.Errorf("%s: there is no key for this server; add --key FILE, or run cfs login", address)
}

// rememberedKeys returns the files in which cfs login has kept them.
func rememberedKeys() (paths []string) {
	example, err := rememberedKeyPath("any")
	if err != nil {
		return nil
	}
	files, _ := os.ReadDir(filepath.Dir(example))
	for _, file := range files {
		if filepath.Ext(file.Name()) == ".key" {
			paths = append(paths, filepath.Join(filepath.Dir(example), file.Name()))
		}
	}
	return paths
}

func rememberedServers() (addresses []string) {
	for _, path := range rememberedKeys() {
		if address, err := url.QueryUnescape(strings.TrimSuffix(filepath.Base(path), ".key")); err == nil {
			addresses = append(addresses, address)
		}
	}
	return addresses
}
