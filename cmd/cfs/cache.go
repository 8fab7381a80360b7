//go:build linux

package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
	"github.com/caravanfs/caravanfs/venus"
)

func listCacheCommand() *cobra.Command {
	return aboutMount(&cobra.Command{
		Use:     "listcache [PATH]",
		Aliases: []string{"lc"},
		Short:   "Say what will and will not be there offline",
		Example: "  cfs listcache ~/work/thesis | grep -v ^cached",
		Args:    cobra.MaximumNArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		args = append(args, ".")
		c, path, err := t.locate(args[0])
		if err != nil {
			return err
		}
		items, absent := []venus.CacheItem{}, 0
		if err := control.ListCache(cmd.Context(), c, path, func(item venus.CacheItem) error {
			if item.Presence == venus.Missing || item.Presence == venus.Partial {
				absent++
			}
			items = append(items, item)
			return nil
		}); err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		return report(t, items, func() {
			for _, item := range items {
				t.printf("%-8s %s\n", item.Presence, describeItem(c, item))
			}
			t.printf("%s will be there offline, and %d will not.\n", count(len(items)-absent, "item"), absent)
		})
	})
}

func describeItem(c *client.Control, item venus.CacheItem) string {
	switch {
	case item.Folder:
		return shown(c, item.Path) + "/"
	case item.Presence == venus.Partial:
		return fmt.Sprintf("%s (%s of %s)", shown(c, item.Path), size(item.Cached), size(item.Size))
	}
	return shown(c, item.Path)
}

func flushCommand() *cobra.Command {
	return aboutMount(&cobra.Command{
		Use:     "flushobject PATH...",
		Aliases: []string{"fl"},
		Short:   "Drop files from the cache, except pending work",
		Example: "  cfs flushobject ~/work/videos",
		Args:    cobra.MinimumNArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		for _, arg := range args {
			c, path, err := t.locate(arg)
			if err != nil {
				return err
			}
			if err := control.Evict(cmd.Context(), c, path); err != nil {
				return fmt.Errorf("%s: %w", arg, err)
			}
		}
		return nil
	})
}

func checkpointCommand() *cobra.Command {
	var output string
	cmd := aboutMount(&cobra.Command{
		Use:     "checkpointml [PATH] [FILE]",
		Aliases: []string{"ck"},
		Short:   "Save the work that only this host has as a tar archive",
		Example: "  cfs checkpointml -o /media/ana/KEY/pending.tar",
		Args:    cobra.MaximumNArgs(2),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		// As in Coda, the last argument may say where to put it.
		if len(args) > 0 && output == "" {
			if _, _, err := client.Find(args[len(args)-1]); err != nil || len(args) == 2 {
				args, output = args[:len(args)-1], args[len(args)-1]
			}
		}
		c, err := t.find(args...)
		if err != nil {
			return err
		}
		return checkpoint(cmd, t, c, output)
	})
	cmd.Flags().StringVarP(&output, "output", "o", "", "write to `FILE`, or into that folder (default: the home folder)")
	return cmd
}

func checkpoint(cmd *cobra.Command, t *target, c *client.Control, output string) (err error) {
	if output == "" {
		if output, err = os.UserHomeDir(); err != nil {
			return err
		}
	}
	if info, err := os.Stat(output); err == nil && info.IsDir() {
		output = filepath.Join(output, time.Now().Format("caravanfs-pending-20060102T150405.tar"))
	}
	if holder, _, err := client.Find(output); err == nil && holder.MountPoint() == c.MountPoint() {
		return fmt.Errorf("%s: a copy inside the mount would be no safer; put it elsewhere", output)
	}
	result := struct {
		File string `json:"file"`
		venus.Checkpoint
	}{File: output}
	if err := atomicfile.Stream(output, 0o600, func(w io.Writer) error {
		return control.Checkpoint(cmd.Context(), c, false, func(part control.ArchivePart) error {
			result.Checkpoint = part.Summary
			_, err := w.Write(part.Data)
			return err
		})
	}); err != nil {
		return err
	}
	if err := report(t, result, func() { t.printf("Saved %s in %s\n", count(result.Files, "item"), cli.Safe(output)) }); err != nil || len(result.Skipped) == 0 {
		return err
	}
	return fmt.Errorf("left out %s that cannot be read whole, such as %s; if the server is out of reach, try again when it is back", count(len(result.Skipped), "file"), result.Skipped[0])
}
