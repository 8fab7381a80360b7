package main

import (
	"cmp"
	"fmt"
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
	t := aboutServer(&cobra.Command{
		Use:   "gc [VOLUME] [--keep DURATION]",
		Short: "Free the history that need not be kept, and deleted volumes",
		Long: `Free the history that need not be kept, and deleted volumes, while clients work.

It keeps the present, snapshots, the time set by cfs serve --keep-history, and
whatever a cache has pinned: see cfs pin. The server also does this by itself.`,
		Example: "  cfs gc\n  cfs gc photos --keep 0",
		Args:    cobra.MaximumNArgs(1),
	})
	t.Flags().Var(&keep, "keep", "this time, keep only `DURATION` of history, such as 7d or 0")
	t.Flags().Lookup("keep").DefValue = ""
	return cli.LongRunning(reports(t, func() (collection, error) {
		request := &pb.CollectRequest{Only: cmp.Or(t.args...)}
		if len(t.args) == 1 && request.Only == "" {
			return collection{}, cli.Usagef("the volume's name is empty; leave it out to collect them all")
		}
		if t.Flags().Changed("keep") {
			request.Keep = new(uint64((time.Duration(keep) + time.Second - 1) / time.Second))
		}
		return t.collect(request)
	}, t.describeCollection))
}

func (t *serverTarget) collect(request *pb.CollectRequest) (collection, error) {
	c := collection{Volumes: []collectedVolume{}}
	var problem error
	stream, err := t.retention().Collect(t.ctx, request)
	err = receive(stream, err, func(reply *pb.CollectReply) {
		switch v := reply.Volume; {
		case reply.Waiting:
			t.warnf("Waiting for a backup, a check or another collection to end.\n")
		case v == nil:
			c.DeletedVolumes, c.KeptSeconds, c.Freed = reply.DeletedVolumes, reply.Kept, max(0, reply.Freed)
		default:
			c.Volumes = append(c.Volumes,
				collectedVolume{v.Name, v.Horizon, v.Versions, v.Blocks, v.Bytes, each(v.HeldBy, pinOf), v.Problem})
			if v.Problem != "" {
				problem = cmp.Or(problem, shortfallf("%s: %s", v.Name, v.Problem))
			}
		}
	})
	return c, cmp.Or(err, problem)
}

func (t *target) describeCollection(c collection) {
	t.table("VOLUME\tKEPT FROM\tVERSIONS REMOVED\tCONTENT REMOVED", each(c.Volumes, func(v collectedVolume) row {
		return row{v.Name, fmt.Sprint("@", v.KeptFrom), v.Versions, size(v.Bytes)}
	}))
	for _, v := range c.Volumes {
		if len(v.HeldBy) > 0 {
			p := v.HeldBy[0]
			t.printf("%s: the cache of %s on %s holds back history from @%d; see cfs pin list %[1]s\n",
				v.Name, p.User, p.Host, p.Sequence)
		}
	}
	if c.DeletedVolumes > 0 {
		t.printf("Deleted volumes removed: %d\n", c.DeletedVolumes)
	}
	kept := durationFlag(time.Duration(c.KeptSeconds) * time.Second)
	t.printf("Kept %v of history. The store has shrunk by %s.\n", &kept, size(c.Freed))
}
