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
	return group(&cobra.Command{
		Use: "geoplex", Short: "Let several servers protect each other against the loss of whole sites",
	},
		geoplexInitCommand(), geoplexStatusCommand(), geoplexRecoverCommand(), geoplexScrubCommand(),
		geoplexPlanCommand())
}

func geoplexInitCommand() *cobra.Command {
	type written struct {
		Files []string `json:"files"`
	}
	checksums, folder := 0, ""
	t := newTarget(&cobra.Command{
		Use:   "init --checksums M --out FOLDER NAME=HOST:PORT...",
		Short: "Write a file for each site of a new geoplex",
		Long: `Write a file for each site of a new geoplex.

Any M sites can be lost together. With N equal sites that takes M/(N-M) more disk.
HOST:PORT is where the others reach a site. It may be the address of its clients.`,
		Example: "  cfs geoplex init --checksums 1 --out sites oslo=oslo.example:7420 lima=lima.example:7420 pune=pune.example:7420",
		Args:    cobra.MinimumNArgs(1),
	})
	t.Flags().IntVar(&checksums, "checksums", 1, "how many sites may be lost together")
	t.Flags().StringVar(&folder, "out", ".", "the `FOLDER` for the files")
	return reports(t, func() (w written, err error) {
		var members []geoplex.Member
		for _, arg := range t.args {
			name, address, found := strings.Cut(arg, "=")
			if !found {
				return w, cli.Usagef("%q is not a site; write NAME=HOST:PORT", arg)
			}
			members = append(members, geoplex.Member{Name: name, Address: address})
		}
		w.Files, err = geoplex.Init(folder, checksums, members)
		if errors.Is(err, geoplex.ErrInvalid) {
			err = cli.Usage(err)
		}
		return w, err
	}, func(w written) {
		t.printf("Wrote %s. Give each site its own, as in:\n  cfs serve --data DIR --geoplex %s\n",
			count(len(w.Files), "file"), quoted(w.Files[0]))
		t.printf("Keep a copy of each away from its site: " +
			"recovery needs it, and it can read all of that site's data.\n")
	})
}

func geoplexRecoverCommand() *cobra.Command {
	type recovered struct {
		Address string `json:"address"`
		Data    string `json:"data"`
		Site    string `json:"site"`
	}
	var (
		file, dir string
		options   geoplex.RecoverOptions
	)
	t := newTarget(&cobra.Command{
		Use:   "recover --geoplex FILE --data DIR [--address HOST:PORT]",
		Short: "Rebuild a lost site from the others",
		Long: `Rebuild a lost site from the others, into an empty folder.

The others go on serving. If it is cut off, the same command goes on from there.
Once it has begun, the geoplex refuses the site's old folder for good.

The site's last changes may be lost, and a revocation with them. So all users but
administrators stay suspended until cfs user resume.`,
		Example: "  cfs geoplex recover --geoplex oslo.geoplex --data /srv/caravan --address bergen.example:7420",
		Args:    cobra.NoArgs,
	})
	t.Flags().StringVar(&file, "geoplex", "", "the site's `FILE`, from cfs geoplex init")
	t.Flags().StringVar(&dir, "data", "", "the `DIR` to rebuild it in")
	t.Flags().StringVar(&options.Address, "address", "", "tell the other sites that this one is now at `HOST:PORT`")
	t.Flags().BoolVar(&options.TrustUsers, "trust-users", false, "suspend no one, as after a planned move")
	t.Flags().BoolVar(&options.Salvage, "salvage", false,
		"go on without blocks that are damaged beyond repair; then run cfs check")
	t.Flags().StringVar(&options.Listen, "listen", "",
		"answer them at `HOST:PORT` meanwhile (default: the site's address)")
	options.Progress = func(ofData bool, done, all uint64) {
		step := "2 of 2, its checksums"
		if ofData {
			step = "1 of 2, its data"
		}
		t.progress.Update(fmt.Sprintf("Recovering the site, step %s: %d %%", step, 100*done/all))
	}
	return reports(t, func() (r recovered, err error) {
		if file == "" || dir == "" {
			return r, cli.Usagef("name the site's file with --geoplex FILE, and its new folder with --data DIR")
		} else if _, err := rpc.ParseAddress(options.Address); err != nil && options.Address != "" {
			return r, cli.Usage(err)
		}
		options.Logger = t.logger(slog.LevelInfo)
		site, err := geoplex.Recover(t.ctx, file, dir, options)
		return recovered{site.Address, dir, site.Name}, err
	}, func(r recovered) {
		t.printf("Recovered %s, which the other sites expect at %s. Start it with:\n", r.Site, r.Address)
		t.printf("  cfs serve --data %s --geoplex %s\n", quoted(dir), quoted(file))
		if !options.TrustUsers {
			t.printf("All users but administrators stay suspended until cfs user resume.\n")
		}
	})
}
