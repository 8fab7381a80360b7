//go:build linux

package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
)

func listCacheCommand() *cobra.Command {
	t := aboutMount(&cobra.Command{
		Use:     "listcache [PATH]",
		Aliases: []string{"lc"},
		Short:   "Say what will and will not be there offline",
		Example: "  cfs listcache ~/work/thesis | grep -v ^cached",
		Args:    cobra.MaximumNArgs(1),
	})
	return reports(t, func() ([]api.CacheItem, error) {
		typed := append(t.args, ".")[0]
		path, err := t.locate(typed)
		if err != nil {
			return nil, err
		}
		items := []api.CacheItem{}
		err = control.ListCache(t.ctx, t.mount, path, func(item api.CacheItem) error {
			items = append(items, item)
			return nil
		})
		return items, about(typed, err)
	}, t.describeCache)
}

func (t *mountTarget) describeCache(items []api.CacheItem) {
	absent := 0
	for _, item := range items {
		name := t.path(item.Path)
		if item.Folder {
			name += "/"
		} else if item.Presence == api.Partial {
			name += fmt.Sprintf(" (%s of %s)", size(item.Cached), size(item.Size))
		}
		t.printf("%-8s %s\n", item.Presence, name)
		if item.Presence == api.Missing || item.Presence == api.Partial {
			absent++
		}
	}
	t.printf("%s will be there offline, and %d will not.\n", count(len(items)-absent, "item"), absent)
}

func flushCommand() *cobra.Command {
	t := aboutMount(&cobra.Command{
		Use:     "flushobject PATH...",
		Aliases: []string{"fl"},
		Short:   "Drop files from the cache, except pending work",
		Example: "  cfs flushobject ~/work/videos",
		Args:    cobra.MinimumNArgs(1),
	})
	return t.does(func() error {
		return t.eachPath(func(typed, path string) error { return about(typed, control.Evict(t.ctx, t.mount, path)) })
	})
}

type checkpoint struct {
	File string `json:"file"`
	api.Checkpoint
}

func checkpointCommand() *cobra.Command {
	var output string
	t := aboutMount(&cobra.Command{
		Use:     "checkpointml [PATH] [FILE]",
		Aliases: []string{"ck"},
		Short:   "Save the work that only this host has as a tar archive",
		Example: "  cfs checkpointml -o /media/ana/KEY/pending.tar",
		Args:    cobra.MaximumNArgs(2),
	})
	t.Flags().StringVarP(&output, "output", "o", "", "write to `FILE`, or into that folder (default: the home folder)")
	return reports(t, func() (checkpoint, error) {
		paths := t.args
		// As in Coda, the last argument may say where to put it.
		if last := len(paths) - 1; last >= 0 && output == "" && (last == 1 || mountHolding(paths[last]) == "") {
			paths, output = paths[:last], paths[last]
		}
		if err := t.find(paths...); err != nil {
			return checkpoint{}, err
		}
		return t.checkpoint(output)
	}, func(c checkpoint) { t.printf("Saved %s in %s\n", count(c.Files, "item"), c.File) })
}

func (t *mountTarget) checkpoint(output string) (c checkpoint, err error) {
	if output == "" {
		if output, err = os.UserHomeDir(); err != nil {
			return c, err
		}
	}
	if info, err := os.Stat(output); err == nil && info.IsDir() {
		output = filepath.Join(output, time.Now().Format("caravanfs-pending-20060102T150405.tar"))
	}
	if mountHolding(output) == t.mount.MountPoint() {
		return c, fmt.Errorf("%s: a copy inside the mount would be no safer; put it elsewhere", output)
	}
	c.File = output
	err = atomicfile.Stream(output, 0o600, func(w io.Writer) error {
		return control.Checkpoint(t.ctx, t.mount, false, func(part control.ArchivePart) error {
			c.Checkpoint = part.Summary
			_, err := w.Write(part.Data)
			return err
		})
	})
	if err != nil {
		return c, err
	}
	var lacks []string
	if len(c.Partial) > 0 {
		lacks = append(lacks, fmt.Sprintf("saved only part of %s, such as %s, as NAME.partial with its valid bytes "+
			"listed in NAME.partial.ranges", count(len(c.Partial), "file"), c.Partial[0]))
	}
	if len(c.Skipped) > 0 {
		lacks = append(lacks, fmt.Sprintf("left out %s that cannot be read, such as %s", count(len(c.Skipped), "file"), c.Skipped[0]))
	}
	if len(lacks) > 0 {
		return c, shortfallf("%s; if the server is out of reach, try again when it is back", strings.Join(lacks, "; "))
	}
	if len(c.Torn) > 0 {
		return c, shortfallf("saved what is left of %s: %s", t.path(c.Torn[0]), tornAdvice)
	}
	return c, nil
}
