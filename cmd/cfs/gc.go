package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

type collectedVolume struct {
	Name     string `json:"name"`
	KeptFrom uint64 `json:"kept_from"`
	Versions int64  `json:"versions"`
	Blocks   int64  `json:"blocks"`
	Bytes    int64  `json:"bytes"`
	HeldBy   []pin  `json:"held_by"`
	Problem  string `json:"problem,omitempty"`
}

type collection struct {
	Volumes        []collectedVolume `json:"volumes"`
	DeletedVolumes uint32            `json:"deleted_volumes"`
	KeptSeconds    uint64            `json:"kept_seconds"`
	Freed          int64             `json:"freed"`
}

func gcCommand() *cobra.Command {
	var keep durationFlag
	cmd := aboutServer(&cobra.Command{
		Use:   "gc [VOLUME] [--keep DURATION]",
		Short: "Free the history that need not be kept, and deleted volumes",
		Long: `Free the history that need not be kept, and deleted volumes, while clients work.

It keeps the present, snapshots, the time set by cfs serve --keep-history, and
whatever a cache has pinned: see cfs pin. The server also does this by itself.`,
		Example: "  cfs gc\n  cfs gc photos --keep 0",
		Args:    cobra.MaximumNArgs(1),
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		request := &pb.CollectRequest{Only: strings.Join(args, "")}
		if len(args) == 1 && args[0] == "" {
			return cli.Usagef("the volume's name is empty; leave it out to collect them all")
		} else if cmd.Flags().Changed("keep") {
			request.Keep = new(uint64((time.Duration(keep) + time.Second - 1) / time.Second))
		}
		stream, err := pb.NewRetentionClient(t.conn).Collect(cmd.Context(), request)
		done := collection{Volumes: []collectedVolume{}}
		for err == nil {
			var reply *pb.CollectReply
			if reply, err = stream.Recv(); reply.GetWaiting() {
				_, _ = fmt.Fprintln(cmd.ErrOrStderr(), "Waiting for a backup, a check or another collection to end.")
			} else if err == nil {
				done.take(reply)
			}
		}
		if !errors.Is(err, io.EOF) {
			return err
		} else if err := report(t.target, done, func() { done.print(t.target) }); err != nil {
			return err
		}
		for _, v := range done.Volumes {
			if v.Problem != "" {
				return fmt.Errorf("%s: %s", v.Name, v.Problem)
			}
		}
		return nil
	})
	cmd.Flags().Var(&keep, "keep", "this time, keep only `DURATION` of history, such as 7d or 0")
	cmd.Flags().Lookup("keep").DefValue = ""
	return longRunning(cmd)
}

func (c *collection) take(reply *pb.CollectReply) {
	if v := reply.Volume; v != nil {
		c.Volumes = append(c.Volumes, collectedVolume{v.Name, v.Horizon, v.Versions, v.Blocks, v.Bytes, pinsOf(v.HeldBy), v.Problem})
	} else {
		c.DeletedVolumes, c.KeptSeconds, c.Freed = reply.DeletedVolumes, reply.Kept, max(0, reply.Freed)
	}
}

func (c *collection) print(t *target) {
	rows := [][]string{{"VOLUME", "KEPT FROM", "VERSIONS REMOVED", "CONTENT REMOVED"}}
	for _, v := range c.Volumes {
		rows = append(rows, []string{v.Name, fmt.Sprint("@", v.KeptFrom), fmt.Sprint(v.Versions), size(v.Bytes)})
	}
	t.columns(rows)
	for _, v := range c.Volumes {
		if len(v.HeldBy) > 0 {
			p := v.HeldBy[0]
			t.printf("%s: the cache of %s on %s holds back history from @%d; see cfs pin list %[1]s\n", cli.Safe(v.Name), cli.Safe(p.User), cli.Safe(p.Host), p.Sequence)
		}
	}
	if c.DeletedVolumes > 0 {
		t.printf("Deleted volumes removed: %d\n", c.DeletedVolumes)
	}
	t.printf("Kept %v of history. The store has shrunk by %s.\n", new(durationFlag(time.Duration(c.KeptSeconds)*time.Second)), size(c.Freed))
}
