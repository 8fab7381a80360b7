//go:build linux

package main

import (
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

// linkCommand acts on the link, and reports its state. Only a probe fails because the server is out of reach.
func linkCommand(action control.LinkAction, cmd *cobra.Command) *cobra.Command {
	t := onMount(cmd)
	return reports(t, func() (api.Status, error) {
		status, err := control.Link(t.ctx, t.mount, action)
		if status.Server == "" {
			return status, err
		} else if action == control.Probe {
			return status, about(status.Server, err)
		}
		return status, nil
	}, func(s api.Status) { t.printf("%s: %s\n", s.Server, describeLink(s)) })
}

func disconnectCommand() *cobra.Command {
	return linkCommand(control.Disconnect, &cobra.Command{
		Use: "disconnect [PATH]", Short: "Work from the cache alone, until cfs reconnect", Example: "  cfs disconnect",
	})
}

func reconnectCommand() *cobra.Command {
	return linkCommand(control.Reconnect, &cobra.Command{
		Use:     "reconnect [PATH]",
		Short:   "Use the server again, whenever it is in reach",
		Example: "  cfs reconnect && cfs sync",
	})
}

func checkServersCommand() *cobra.Command {
	return linkCommand(control.Probe, &cobra.Command{
		Use:     "checkservers [PATH]",
		Aliases: []string{"cs"},
		Short:   "Try the server now, and fail if it is out of reach",
		Example: "  cfs checkservers",
	})
}

func modeCommand(cmd *cobra.Command, strong bool) *cobra.Command {
	t := onMount(cmd)
	return t.does(func() error { return control.SetStrong(t.ctx, t.mount, strong) })
}

func strongCommand() *cobra.Command {
	return modeCommand(&cobra.Command{
		Use:     "strong [PATH]",
		Short:   "Make closing a written file wait for the server, while it is in reach",
		Example: "  cfs strong",
	}, true)
}

func adaptiveCommand() *cobra.Command {
	return modeCommand(&cobra.Command{
		Use: "adaptive [PATH]", Short: "Upload in the background, which is the default", Example: "  cfs adaptive",
	}, false)
}
