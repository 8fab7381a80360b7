package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/net/logins"
	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/server"
)

// A checker is the command's flags, and what it has found.
type checker struct {
	*serverTarget
	repair                    bool
	from                      []string
	wait                      time.Duration
	mountPoint, cache, volume string
	store                     storeFlags
	result                    checkReport
}

func checkCommand() *cobra.Command {
	c := &checker{wait: hostPatience, result: checkReport{Findings: []check.Finding{}}}
	c.serverTarget = withServerFlags(&cobra.Command{
		Use:   "check [PATH] [--repair]",
		Short: "Verify every record and chunk of a server, a cache, a VA or a backup",
		Long: `Verify every record and chunk, and name the files that are damaged.

  cfs check [MOUNTPOINT]         a mount's cache, and its VA if that is connected
  cfs check --cache DIR          a cache that is not mounted
  cfs check --server HOST:PORT   a running server
  cfs check --data DIR           a server that is stopped; or give --meta and --blobs
  cfs check DEVICE --key FILE    a VA that is not connected
  cfs check FOLDER               the backups in a folder

With no argument it takes your mount, or with none the server of the last login. It
exits 1 if any damage is left. --repair refills a cache from its sources, peers and
server, and a server from --from and its connected clients.`,
		Example: "  cfs check ~/work --repair\n  cfs check --server office:7420 --repair --from /media/disk/caravan",
		Args:    cobra.MaximumNArgs(1),
	})
	c.store.add(c.Command)
	flags := c.Flags()
	flags.StringVar(&c.mountPoint, "mount", "", "check the cache of `MOUNTPOINT`")
	flags.StringVar(&c.cache, "cache", "", "check the unmounted cache in `DIR`")
	flags.StringVar(&c.volume, "volume", server.DefaultVolume, "for a VA with a server, the `NAME` of its volume")
	flags.BoolVar(&c.repair, "repair", false, "replace what is damaged with sound copies")
	flags.StringArrayVar(&c.from, "from", nil,
		"also repair from `SOURCE`: a folder of backups, or whatever cfs lka takes; may be repeated")
	flags.Var((*durationFlag)(&c.wait), "wait",
		"stop waiting for a server's clients once none has been sending for `DURATION`")
	return reports(c, func() (checkReport, error) {
		err := c.run(c.ctx, c.args)
		return c.result, cmp.Or(err, c.damageLeft())
	}, c.describe)
}

func (c *checker) run(ctx context.Context, args []string) error {
	path := cmp.Or(args...)
	named := 0
	store := cmp.Or(c.store.data, c.store.meta, c.store.blobs, c.store.endpoint)
	for _, one := range []string{path, c.mountPoint, c.cache, c.address, store} {
		named += min(1, len(one))
	}
	switch {
	case named > 1:
		return cli.Usagef("name one thing to check: a PATH, --mount, --cache, --server or --data")
	case len(args) > 0 && path == "":
		return cli.Usagef("the path is empty")
	case len(c.from) > 0 && !c.repair:
		return cli.Usagef("--from is for --repair")
	case path != "":
		return c.checkPath(ctx, path)
	case c.cache != "":
		return c.withSources(ctx, c.checkCache)
	case c.store.given():
		return c.withSources(ctx, c.checkData)
	case c.address != "",
		named == 0 && c.keyFile != "",
		named == 0 && logins.Last() != "" && mountHolding(".") == "" && len(myMountPoints()) == 0:
		return c.withSources(ctx, c.checkServer)
	}
	return c.checkMount(ctx)
}

// withSources opens what --from names for the length of a check.
func (c *checker) withSources(ctx context.Context, run func(context.Context, check.Suppliers) error) (err error) {
	for i := range c.from {
		if c.from[i], err = absoluteSource(c.from[i]); err != nil {
			return err
		}
	}
	return sources.With(ctx, c.from, run)
}

func (c *checker) checkPath(ctx context.Context, path string) error {
	if mountHolding(path) != "" {
		return c.checkMount(ctx, path)
	}
	has := func(name string) bool {
		_, err := os.Stat(filepath.Join(path, name))
		return err == nil
	}
	if !has(".") {
		path = strings.TrimPrefix(path, vaPrefix)
	}
	switch _, err := os.Stat(path); {
	case err != nil:
		return err
	case len(c.from) > 0:
		return cli.Usagef("--from is for --server, --data and --cache")
	case backup.Is(path):
		return c.checkBackups(ctx, path)
	case holdsVA(path):
		return c.checkVA(ctx, path)
	case has("log"):
		return cli.Usagef("if %s is a cache, name it with --cache; if a stopped server's folder, with --data", path)
	}
	return fmt.Errorf("%s is no mount, and holds no VA and no backups; see 'cfs check --help'", path)
}

func (c *checker) checkServer(ctx context.Context, from check.Suppliers) error {
	return c.connected(ctx, func() error {
		c.begin("server", c.address)
		return check.Server(ctx, c.upkeep(), c.repair, from, c.wait, c.take)
	})
}

func (c *checker) checkData(ctx context.Context, from check.Suppliers) error {
	dir, options, err := c.store.options(c.warnings())
	if err != nil {
		return err
	}
	c.begin("server", cmp.Or(options.Blobs, dir))
	return server.Check(ctx, dir, options, c.repair, from, c.take)
}

func (c *checker) checkBackups(ctx context.Context, dir string) error {
	c.begin("backup folder", dir)
	folder, err := backup.Open(dir, c.repair)
	if err != nil {
		return err
	}
	tally := check.NewTally(c.take)
	return errors.Join(folder.Check(ctx, c.repair, tally), tally.Finish(), folder.Close())
}

type checkReport struct {
	Kind string `json:"kind"`
	Name string `json:"name"`
	check.Counts
	Findings []check.Finding `json:"findings"`
	// Damaged counts the findings that are not repaired.
	Damaged  int `json:"damaged"`
	Repaired int `json:"repaired"`
}

func (c *checker) begin(kind, name string) { c.result.Kind, c.result.Name = kind, name }

// take prints each finding at once, since a check may take hours.
func (c *checker) take(e check.Event) error {
	c.result.Counts = e.Counts
	if e.Finding != nil {
		word, counter := "DAMAGED", &c.result.Damaged
		if e.Finding.Repaired {
			word, counter = "REPAIRED", &c.result.Repaired
		}
		*counter++
		c.progress.Done()
		if c.asJSON {
			c.result.Findings = append(c.result.Findings, *e.Finding)
		} else {
			c.printf("%s %s\n", word, describeFinding(*e.Finding))
		}
	}
	c.progress.Update("Checking: " + describeCounts(e.Counts))
	return nil
}

func (c *checker) describe(r checkReport) {
	verdict := "nothing is damaged"
	if r.Damaged+r.Repaired > 0 {
		verdict = fmt.Sprintf("%d repaired, %d damaged", r.Repaired, r.Damaged)
	}
	c.printf("Checked the %s %s: %s; %s.\n", r.Kind, r.Name, describeCounts(r.Counts), verdict)
}

func (c *checker) damageLeft() error {
	advice := "the report says what to do"
	switch {
	case c.result.Damaged == 0:
		return nil
	case !c.repair:
		advice = "run the same with --repair"
	case c.result.Kind == "server":
		advice = "add --from with a backup or a copy of the files; clients that have them send them when they connect"
	}
	return shortfallf("%s: damage is left in %s; %s", c.result.Name, count(c.result.Damaged, "place"), advice)
}

func describeCounts(c check.Counts) string {
	return fmt.Sprintf("%s and %s (%s)", count(c.Records, "record"), count(c.Blocks, "block"), size(c.Bytes))
}

// describeFinding names an earlier version by the path that reads it.
func describeFinding(f check.Finding) string {
	text := f.Problem
	if f.Version != 0 {
		text = path.Join(fmt.Sprintf(".snapshots/@%d", f.Version), f.Path) + ": " + text
	} else if f.Path != "" {
		text = f.Path + ": " + text
	}
	if f.Volume != "" {
		text = f.Volume + ": " + text
	}
	return text
}

func (t *target) listMissing(findings []check.Finding) {
	for _, f := range findings {
		t.printf("MISSING %s\n", describeFinding(f))
	}
}
