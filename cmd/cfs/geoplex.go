package main

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server/geoplex"
)

func geoplexCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "geoplex", Short: "Let several servers protect each other against the loss of whole sites"}
	cmd.AddCommand(geoplexInitCommand(), geoplexStatusCommand(), geoplexRecoverCommand(), geoplexScrubCommand(), geoplexPlanCommand())
	return cmd
}

func geoplexInitCommand() *cobra.Command {
	t, checksums, folder := new(target), 0, ""
	cmd := &cobra.Command{
		Use:   "init --checksums M --out FOLDER NAME=HOST:PORT...",
		Short: "Write a file for each site of a new geoplex",
		Long: `Write a file for each site of a new geoplex.

Any M sites can be lost together. With N equal sites that takes M/(N-M) more disk.
HOST:PORT is where the others reach a site. It may be the address of its clients.`,
		Example: "  cfs geoplex init --checksums 1 --out sites oslo=oslo.example:7420 lima=lima.example:7420 pune=pune.example:7420",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var members []geoplex.Member
			for _, arg := range args {
				name, address, found := strings.Cut(arg, "=")
				if !found {
					return cli.Usagef("%q is not a site; write NAME=HOST:PORT", arg)
				}
				members = append(members, geoplex.Member{Name: name, Address: address})
			}
			paths, err := geoplex.Init(folder, checksums, members)
			if errors.Is(err, geoplex.ErrInvalid) {
				return cli.Usagef("%w", err)
			} else if err != nil {
				return err
			}
			t.out = cmd.OutOrStdout()
			return report(t, map[string][]string{"files": paths}, func() {
				t.printf("Wrote %s. Give each site its own, as in:\n  cfs serve --data DIR --geoplex %s\n", count(len(paths), "file"), quoted(paths[0]))
				t.printf("Keep a copy of each away from its site: recovery needs it, and it can read all of that site's data.\n")
			})
		},
	}
	cmd.Flags().IntVar(&checksums, "checksums", 1, "how many sites may be lost together")
	cmd.Flags().StringVar(&folder, "out", ".", "the `FOLDER` for the files")
	cmd.Flags().BoolVar(&t.asJSON, "json", false, "report as JSON")
	return cmd
}

func geoplexRecoverCommand() *cobra.Command {
	var (
		t         = new(target)
		file, dir string
		options   geoplex.RecoverOptions
	)
	cmd := &cobra.Command{
		Use:   "recover --geoplex FILE --data DIR [--address HOST:PORT]",
		Short: "Rebuild a lost site from the others",
		Long: `Rebuild a lost site from the others, into an empty folder.

The others go on serving. If it is cut off, the same command goes on from there.
Once it has begun, the geoplex refuses the site's old folder for good.

The site's last changes may be lost, and a revocation with them. So all users but
administrators stay suspended until cfs user resume.`,
		Example: "  cfs geoplex recover --geoplex oslo.geoplex --data /srv/caravan --address bergen.example:7420",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if file == "" || dir == "" {
				return cli.Usagef("name the site's file with --geoplex FILE, and its new folder with --data DIR")
			} else if _, err := rpc.ParseAddress(options.Address); err != nil && options.Address != "" {
				return cli.Usagef("%w", err)
			}
			progress := cli.NewProgress(cmd.ErrOrStderr())
			options.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			options.Progress = func(ofData bool, done, all uint64) {
				step := "2 of 2, its checksums"
				if ofData {
					step = "1 of 2, its data"
				}
				progress.Update(fmt.Sprintf("Recovering the site, step %s: %d %%", step, 100*done/all))
			}
			site, err := geoplex.Recover(cmd.Context(), file, dir, options)
			if progress.Done(); err != nil {
				return err
			}
			t.out = cmd.OutOrStdout()
			return report(t, map[string]string{"site": site.Name, "address": site.Address, "data": dir}, func() {
				t.printf("Recovered %s, which the other sites expect at %s. "+
					"Start it with:\n  cfs serve --data %s --geoplex %s\n",
					site.Name, cli.Safe(site.Address), quoted(dir), quoted(file))
				if !options.TrustUsers {
					t.printf("All users but administrators stay suspended until cfs user resume.\n")
				}
			})
		},
	}
	cmd.Flags().StringVar(&file, "geoplex", "", "the site's `FILE`, from cfs geoplex init")
	cmd.Flags().StringVar(&dir, "data", "", "the `DIR` to rebuild it in")
	cmd.Flags().StringVar(&options.Address, "address", "", "tell the other sites that this one is now at `HOST:PORT`")
	cmd.Flags().BoolVar(&options.TrustUsers, "trust-users", false, "suspend no one, as after a planned move")
	cmd.Flags().BoolVar(&options.Salvage, "salvage", false, "go on without blocks that are damaged beyond repair; then run cfs check")
	cmd.Flags().StringVar(&options.Listen, "listen", "", "answer them at `HOST:PORT` meanwhile (default: the site's address)")
	cmd.Flags().BoolVar(&t.asJSON, "json", false, "report as JSON")
	return cmd
}
