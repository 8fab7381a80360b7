package steward

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// settleDebts has the home confirm the owed content that it has been sent, and waive what has been replaced or deleted.
func (s *Steward) settleDebts(ctx context.Context, k *remote.Keepers) error {
	s.duty.Lock()
	defer s.duty.Unlock()
	sent, doubted := s.View.Outbox.DebtsToSettle()
	var (
		asked     = map[remote.Grounds][]golden.Copy{}
		unsettled []content.Ref
	)
	for _, d := range sent {
		asked[remote.Delivered] = append(asked[remote.Delivered], s.Golden.Get(d.File))
	}
	for _, d := range doubted {
		if s.isWanted(d) {
			unsettled = append(unsettled, d.File)
		} else {
			asked[remote.Superseded] = append(asked[remote.Superseded], s.Golden.Get(d.File))
		}
	}
	for why, copies := range asked {
		left, err := s.release(ctx, k, copies, why)
		if err != nil {
			return err
		}
		unsettled = append(unsettled, filesOf(left)...)
	}
	return s.View.Outbox.Unsettled(unsettled)
}

// isWanted spares the home the search, if this host can see that content is in use.
func (s *Steward) isWanted(d outbox.Debt) bool {
	n, _ := s.View.Node(d.Node)
	return n.Live() && n.Content == d.File || s.IsOpen(d.File)
}
