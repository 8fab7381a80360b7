//go:build linux

package main

import (
	"cmp"
	"fmt"
	"net"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/lookaside/peer"
	"github.com/caravanfs/caravanfs/rpc"
)

func peersCommand() *cobra.Command {
	return onMount(&cobra.Command{
		Use:   "peers [MOUNTPOINT]",
		Short: "Show the other mounts that this one can take content from",
		Long: `Show the other mounts that this one can take content from.

A mount offers its cache with cfs mount --share HOST:PORT. Others find it through
the server, on the local network if both have --discover, or by
cfs lka +peer://HOST:PORT. A peer is asked only where it may be faster than the server.`,
		Example: "  cfs peers --json",
	}, func(cmd *cobra.Command, t *target, c *client.Control) error {
		peers, err := control.Peers(cmd.Context(), c)
		if err != nil {
			return err
		}
		return report(t, peers, func() { describePeers(t, peers) })
	})
}

func describePeers(t *target, r peer.Report) {
	if len(r.Peers) == 0 {
		t.printf("No peers; mount another host with --share HOST:PORT.\n")
	} else {
		table := tabwriter.NewWriter(t.out, 0, 0, 2, ' ', 0)
		_, _ = fmt.Fprintln(table, "PEER\tHOST\tUSER\tSTATE\tLATENCY\tRATE\tHITS\tSAVED\tVIA\tFOUND BY")
		cell := func(text string) string { return cli.Safe(cmp.Or(text, "-")) }
		for _, p := range r.Peers {
			latency, rate := "-", "-"
			if p.Latency > 0 {
				latency = fmt.Sprintf("%.1f ms", 1000*p.Latency)
			}
			if p.Rate > 0 {
				rate = size(p.Rate) + "/s"
			}
			_, _ = fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%d\t%s\t%s\t%s\n", cell(p.Address), cell(p.Host), cell(p.User),
				p.State, latency, rate, p.Hits, size(p.BytesSaved), cell(p.Via), cell(strings.Join(p.FoundBy, ",")))
		}
		_ = table.Flush()
	}
	for _, p := range r.Peers {
		if p.Problem != "" {
			t.printf("%s: %s\n", cli.Safe(p.Address), cli.Safe(p.Problem))
		}
	}
	if r.Relay != "" {
		t.printf("Large reads from the server go through %s.\n", cli.Safe(r.Relay))
	}
	if r.Sharing != "" {
		t.printf("This mount shares its cache at %s, and has served %s.\n", r.Sharing, size(r.BytesServed))
	}
}

// checkSharing checks the flags of cfs mount that are about peers.
func checkSharing(o *client.Options) (err error) {
	_, port, _ := net.SplitHostPort(o.Share)
	if _, err := strconv.ParseUint(port, 10, 16); o.Share != "" && err != nil {
		return cli.Usagef("--share %q is not an address; write HOST:PORT, or :PORT for all of this host's", o.Share)
	}
	if o.Advertise != "" && o.Share == "" {
		return cli.Usagef("--advertise needs --share")
	}
	if o.Advertise == "" || o.Advertise == "none" {
		return nil
	}
	_, _, noPort := net.SplitHostPort(o.Advertise)
	if o.Advertise, err = rpc.ParseAddress(o.Advertise); err != nil || noPort != nil {
		return cli.Usagef("write --advertise HOST:PORT, or --advertise none")
	}
	return nil
}
