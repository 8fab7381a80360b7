//go:build linux

package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
)

// linkCommand runs act, and reports the state of the link.
func linkCommand(cmd *cobra.Command, action control.LinkAction, mustConnect bool) *cobra.Command {
	return onMount(cmd, func(cmd *cobra.Command, t *target, c *client.Control) error {
		status, err := control.Link(cmd.Context(), c, action)
		if status.Server == "" {
			return err
		} else if err != nil && mustConnect {
			return fmt.Errorf("%s: %w", status.Server, err)
		}
		return report(t, status, func() { t.printf("%s: %s\n", cli.Safe(status.Server), describeLink(status)) })
	})
}

func disconnectCommand() *cobra.Command {
	return linkCommand(&cobra.Command{
		Use: "disconnect [PATH]", Short: "Work from the cache alone, until cfs reconnect", Example: "  cfs disconnect",
	}, control.Disconnect, false)
}

func reconnectCommand() *cobra.Command {
	return linkCommand(&cobra.Command{
		Use: "reconnect [PATH]", Short: "Use the server again, whenever it is in reach", Example: "  cfs reconnect && cfs sync",
	}, control.Reconnect, false)
}

func checkServersCommand() *cobra.Command {
	return linkCommand(&cobra.Command{
		Use: "checkservers [PATH]", Aliases: []string{"cs"}, Short: "Try the server now, and fail if it is out of reach", Example: "  cfs checkservers",
	}, control.Probe, true)
}

func modeCommand(cmd *cobra.Command, strong bool) *cobra.Command {
	return onMount(cmd, func(cmd *cobra.Command, _ *target, c *client.Control) error {
		return control.SetStrong(cmd.Context(), c, strong)
	})
}

func strongCommand() *cobra.Command {
	return modeCommand(&cobra.Command{
		Use: "strong [PATH]", Short: "Make closing a written file wait for the server, while it is in reach", Example: "  cfs strong",
	}, true)
}

func adaptiveCommand() *cobra.Command {
	return modeCommand(&cobra.Command{
		Use: "adaptive [PATH]", Short: "Upload in the background, which is the default", Example: "  cfs adaptive",
	}, false)
}
