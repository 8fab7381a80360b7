package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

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

func pinOf(m *pb.CachePin) pin {
	return pin{pinID(m), string(m.Host), m.User, m.Seq, time.Unix(m.Renewed, 0), time.Unix(m.Ends, 0)}
}

func pinCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "pin",
		Short: "See and release the history that caches hold back",
		Long: `See and release the history that caches hold back.

An offline edit to a large file rests on chunks that only the server has. So each
cache pins history from its last position, for up to 180 days.`,
	}, pinListCommand(), pinReleaseCommand())
}

func (t *serverTarget) pins(volume string) ([]*pb.CachePin, error) {
	return receiveAll(t.retention().ListPins(t.ctx, &pb.ListPinsRequest{Volume: volume}))
}

func pinListCommand() *cobra.Command {
	t := aboutServer(&cobra.Command{
		Use:     "list VOLUME",
		Short:   "List a volume's pins, the furthest back first",
		Example: "  cfs pin list main",
		Args:    cobra.ExactArgs(1),
	})
	return reports(t, func() ([]pin, error) {
		messages, err := t.pins(t.args[0])
		return each(messages, pinOf), err
	}, func(pins []pin) {
		t.table("ID\tHOST\tUSER\tFROM\tRENEWED\tENDS", each(pins, func(p pin) row {
			from := fmt.Sprint("@", p.Sequence)
			return row{p.ID, p.Host, p.User, from, localTime(p.Renewed), p.Ends.Format(time.DateOnly)}
		}))
	})
}

func pinReleaseCommand() *cobra.Command {
	t := aboutServer(&cobra.Command{
		Use:   "release VOLUME HOST|ID...",
		Short: "Give up on caches, so that the next collection passes them",
		Long: `Give up on caches, so that the next collection passes them.

If such a cache comes back, it catches up and delivers its work, except edits and
copies that rest on content that has been collected and that it does not have.`,
		Example: "  cfs pin release main old-laptop",
		Args:    cobra.MinimumNArgs(2),
	})
	return reports(t, func() ([]pin, error) { return t.releasePins(t.args[0], t.args[1:]) }, func(pins []pin) {
		for _, p := range pins {
			t.printf("Released the pin of %s on %s, from @%d.\n", p.User, p.Host, p.Sequence)
		}
	})
}

func (t *serverTarget) releasePins(volume string, names []string) ([]pin, error) {
	all, err := t.pins(volume)
	if err != nil {
		return nil, err
	}
	request := &pb.ReleasePinsRequest{Volume: volume}
	for _, name := range names {
		other := func(p *pb.CachePin) bool { return string(p.Host) != name && pinID(p) != name }
		named := slices.DeleteFunc(slices.Clone(all), other)
		if len(named) == 0 {
			return nil, fmt.Errorf("%s: no pin has the host or id %.80q; cfs pin list %[1]s shows them", volume, name)
		} else if len(named) > 1 {
			return nil, fmt.Errorf("%s: %d pins have the host %q; "+
				"name those that you mean by the ids in cfs pin list %[1]s",
				volume, len(named), name)
		}
		request.Caches = append(request.Caches, named[0].Cache)
	}
	released, err := receiveAll(t.retention().ReleasePins(t.ctx, request))
	return each(released, pinOf), err
}
