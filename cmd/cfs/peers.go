//go:build linux

package main

import (
	"cmp"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/rpc"
)

func peersCommand() *cobra.Command {
	t := onMount(&cobra.Command{
		Use:   "peers [MOUNTPOINT]",
		Short: "Show the other mounts that this one can take content from",
		Long: `Show the other mounts that this one can take content from.

A mount offers its cache with cfs mount --share HOST:PORT. Others find it through
the server, on the local network if both have --discover, or by
cfs lka +peer://HOST:PORT. A peer is asked only where it may be faster than the server.`,
		Example: "  cfs peers --json",
	})
	return reports(t, ask(t, control.Peers), t.describePeers)
}

func peerRow(p peer.Stats) row {
	orDash := func(text string) string { return cmp.Or(text, "-") }
	latency, rate := "-", "-"
	if p.Latency > 0 {
		latency = fmt.Sprintf("%.1f ms", 1000*p.Latency)
	}
	if p.Rate > 0 {
		rate = size(p.Rate) + "/s"
	}
	return row{
		orDash(p.Address), orDash(p.Host), orDash(p.User), p.State, latency, rate,
		p.Hits, size(p.BytesSaved), orDash(p.Via), orDash(strings.Join(p.FoundBy, ",")),
	}
}

func (t *target) describePeers(r peer.Report) {
	t.tableOr("No peers; mount another host with --share HOST:PORT.",
		"PEER\tHOST\tUSER\tSTATE\tLATENCY\tRATE\tHITS\tSAVED\tVIA\tFOUND BY", each(r.Peers, peerRow))
	for _, p := range r.Peers {
		if p.Problem != "" {
			t.printf("%s: %s\n", p.Address, p.Problem)
		}
	}
	if r.Relay != "" {
		t.printf("Large reads from the server go through %s.\n", r.Relay)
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
