//go:build !linux

package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/store/check"
)

// Other systems cannot mount. They serve, administer servers and index devices.

var errNeedsLinux = errors.New("this needs Linux")

func programNamed(string) *cobra.Command { return rootCommand() }

func commandGroups() []commandGroup {
	snapshot := group(&cobra.Command{Use: "snapshot", Short: "Manage a volume's snapshots"}, scheduleCommand())
	return []commandGroup{
		{"Start", []*cobra.Command{serveCommand(), loginCommand()}},
		{"Use devices", []*cobra.Command{cli.Mkindex(), casCommand()}},
		{"Run a server", []*cobra.Command{
			userCommand(), volumeCommand(), aclCommand(), snapshot, gcCommand(),
			pinCommand(), checkCommand(), backupCommand(), restoreCommand(), geoplexCommand(),
		}},
		{"Set up", []*cobra.Command{versionCommand(), manualCommand()}},
	}
}

func volumeExportCommand() *cobra.Command {
	return &cobra.Command{Use: "export", Hidden: true, DisableFlagParsing: true, RunE: func(*cobra.Command, []string) error { return errNeedsLinux }}
}

func mountHolding(string) string { return "" }
func myMountPoints() []string    { return nil }
func holdsVA(string) bool        { return false }

func (*restorer) restoreFiles(string) (restoredFiles, error) { return restoredFiles{}, errNeedsLinux }

func (*checker) checkMount(context.Context, ...string) error {
	return cli.Usagef("name what to check: --server, --data or a folder of backups")
}
func (*checker) checkCache(context.Context, check.Suppliers) error { return errNeedsLinux }
func (*checker) checkVA(context.Context, string) error             { return errNeedsLinux }
