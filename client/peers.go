package client

import (
	"context"

	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/lookaside/peer"
)

const methodPeers socket.Method[nothing, peer.Report] = "peers"

// Peers is venus.Venus.Peers.
func (c *Control) Peers(ctx context.Context) (peer.Report, error) {
	report, err := ask(ctx, c, methodPeers, false)
	report.Peers = listed(report.Peers)
	for i := range report.Peers {
		report.Peers[i].FoundBy = listed(report.Peers[i].FoundBy)
	}
	return report, err
}
