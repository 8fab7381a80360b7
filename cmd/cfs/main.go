// Command cfs serves, mounts and controls CaravanFS volumes.
package main

import (
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
)

func main() { cli.Main(rootCommand()) }

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "cfs",
		Short: "A network file system for slow and broken links",
		Long: `CaravanFS mounts a server's volume as a folder, caches it, and keeps working offline.
Before it fetches a file it looks for it on USB keys, discs and old checkouts.`,
	}
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Start", []*cobra.Command{demoCommand(), serveCommand(), loginCommand(), mountCommand(), unmountCommand()}},
		{"Keep work safe", []*cobra.Command{statusCommand(), syncCommand(), conflictsCommand(), repairCommand(), strongCommand(), adaptiveCommand(), checkpointCommand()}},
		{"Work offline", []*cobra.Command{hoardCommand(), listCacheCommand(), flushCommand(), disconnectCommand(), reconnectCommand(), checkServersCommand()}},
		{"Use devices", []*cobra.Command{cli.Mkindex(), lookasideCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title + ":"})
		for _, cmd := range group.commands {
			cmd.GroupID = group.title
			root.AddCommand(cmd)
		}
	}
	cobra.EnableCommandSorting = false
	return root
}
