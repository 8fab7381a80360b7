package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

type pin struct {
	ID       string    `json:"id"`
	Host     string    `json:"host"`
	User     string    `json:"user"`
	Sequence uint64    `json:"sequence"`
	Renewed  time.Time `json:"renewed"`
	Ends     time.Time `json:"ends"`
}

func pinID(p *pb.CachePin) string { return fmt.Sprintf("%016x", p.Cache) }

func pinsOf(messages []*pb.CachePin) []pin {
	pins := []pin{}
	for _, m := range messages {
		pins = append(pins, pin{pinID(m), string(m.Host), m.User, m.Seq, time.Unix(m.Renewed, 0), time.Unix(m.Ends, 0)})
	}
	return pins
}

func pinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pin",
		Short: "See and release the history that caches hold back",
		Long: `See and release the history that caches hold back.

An offline edit to a large file rests on chunks that only the server has. So each
cache pins history from its last position, for up to 180 days.`,
	}
	cmd.AddCommand(pinListCommand(), pinReleaseCommand())
	return cmd
}

func listPins(cmd *cobra.Command, t *serverTarget, volume string) ([]*pb.CachePin, error) {
	return receiveAll(pb.NewRetentionClient(t.conn).ListPins(cmd.Context(), &pb.ListPinsRequest{Volume: volume}))
}

func pinListCommand() *cobra.Command {
	return aboutServer(&cobra.Command{Use: "list VOLUME", Short: "List a volume's pins, the furthest back first", Example: "  cfs pin list main", Args: cobra.ExactArgs(1)},
		func(cmd *cobra.Command, t *serverTarget, args []string) error {
			messages, err := listPins(cmd, t, args[0])
			if err != nil {
				return err
			}
			pins, rows := pinsOf(messages), [][]string{{"ID", "HOST", "USER", "FROM", "RENEWED", "ENDS"}}
			for _, p := range pins {
				rows = append(rows, []string{p.ID, p.Host, p.User, fmt.Sprint("@", p.Sequence), p.Renewed.Format(time.DateTime), p.Ends.Format(time.DateOnly)})
			}
			return report(t.target, pins, func() { t.columns(rows) })
		})
}

func pinReleaseCommand() *cobra.Command {
	return aboutServer(&cobra.Command{
		Use:   "release VOLUME HOST|ID...",
		Short: "Give up on caches, so that the next collection passes them",
		Long: `Give up on caches, so that the next collection passes them.

If such a cache comes back, it catches up and delivers its work, except edits and
copies that rest on content that has been collected and that it does not have.`,
		Example: "  cfs pin release main old-laptop",
		Args:    cobra.MinimumNArgs(2),
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		all, err := listPins(cmd, t, args[0])
		if err != nil {
			return err
		}
		request := &pb.ReleasePinsRequest{Volume: args[0]}
		for _, name := range args[1:] {
			named := slices.DeleteFunc(slices.Clone(all), func(p *pb.CachePin) bool { return string(p.Host) != name && pinID(p) != name })
			if len(named) == 0 {
				return fmt.Errorf("%s: no pin has the host or id %.80q; cfs pin list %[1]s shows them", args[0], name)
			} else if len(named) > 1 {
				return fmt.Errorf("%s: %d pins have the host %q; name those that you mean by the ids in cfs pin list %[1]s", args[0], len(named), name)
			}
			request.Caches = append(request.Caches, named[0].Cache)
		}
		released, err := receiveAll(pb.NewRetentionClient(t.conn).ReleasePins(cmd.Context(), request))
		if err != nil {
			return err
		}
		return report(t.target, pinsOf(released), func() {
			for _, p := range pinsOf(released) {
				t.printf("Released the pin of %s on %s, from @%d.\n", cli.Safe(p.User), cli.Safe(p.Host), p.Sequence)
			}
		})
	})
}
