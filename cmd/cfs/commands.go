//go:build linux

package main

import (
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
)

func programNamed(name string) *cobra.Command {
	if name == mountHelperName {
		return mountHelperCommand()
	}
	return rootCommand()
}

func commandGroups() []commandGroup {
	return []commandGroup{
		{"Start", []*cobra.Command{demoCommand(), serveCommand(), loginCommand(), mountCommand(), unmountCommand()}},
		{"Keep work safe", []*cobra.Command{
			statusCommand(), syncCommand(), conflictsCommand(), diffCommand(), repairCommand(),
			strongCommand(), adaptiveCommand(), checkpointCommand(), checkCommand(),
		}},
		{"Use a slow link", []*cobra.Command{transfersCommand(), limitCommand()}},
		{"Work offline", []*cobra.Command{
			hoardCommand(), listCacheCommand(), flushCommand(), disconnectCommand(), reconnectCommand(),
			checkServersCommand(),
		}},
		{"Go back and branch", []*cobra.Command{
			snapshotCommand(), logCommand(), refreshCommand(), forkCommand(), mergeCommand(),
		}},
		{"Use devices", []*cobra.Command{cli.Mkindex(), lookasideCommand(), carryCommand()}},
		{"Use neighbours", []*cobra.Command{peersCommand(), hostCommand(), casCommand()}},
		{"Carry a volume", []*cobra.Command{vaCommand()}},
		{"Run a server", []*cobra.Command{
			userCommand(), volumeCommand(), aclCommand(), gcCommand(), pinCommand(),
			backupCommand(), restoreCommand(), geoplexCommand(),
		}},
		{"Measure", []*cobra.Command{traceCommand()}},
		{"Move machines", []*cobra.Command{vmCommand()}},
		{"Set up", []*cobra.Command{doctorCommand(), versionCommand(), manualCommand()}},
	}
}
