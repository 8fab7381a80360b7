package main

import (
	"context"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func scheduleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "schedule",
		Short: "Have the server make snapshots regularly",
		Long: `Have the server make snapshots regularly.

Each is named for its schedule and the start of its period, as in
hourly-2030-05-06T130000Z. Periods count from midnight UTC on 1 January 1970.`,
		Example: "  cfs snapshot schedule set main hourly --every 1h --keep 24\n  cfs snapshot schedule set main daily --every 1d --keep 90",
	}
	cmd.AddCommand(scheduleSetCommand(),
		aboutServer(&cobra.Command{
			Use: "list VOLUME", Short: "List a volume's schedules", Example: "  cfs snapshot schedule list main", Args: cobra.ExactArgs(1),
		}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
			reply, err := t.upkeep().Schedules(cmd.Context(), &pb.SchedulesRequest{Volume: args[0]})
			if err != nil {
				return err
			}
			return reportSchedules(t, reply)
		}),
		aboutServer(&cobra.Command{
			Use: "remove VOLUME NAME", Short: "End a schedule, and leave the snapshots that it has made", Example: "  cfs snapshot schedule remove main hourly", Args: cobra.ExactArgs(2),
		}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
			return setSchedule(cmd.Context(), t, args[0], home.Schedule{Name: args[1]})
		}))
	return cmd
}

func scheduleSetCommand() *cobra.Command {
	var s home.Schedule
	cmd := aboutServer(&cobra.Command{
		Use:     "set VOLUME NAME --every DURATION --keep N",
		Short:   "Add or change a schedule",
		Example: "  cfs snapshot schedule set main hourly --every 1h --keep 24",
		Args:    cobra.ExactArgs(2),
		PreRunE: func(_ *cobra.Command, args []string) error {
			if s.Name = args[1]; s.Every == 0 || s.Keep == 0 {
				return cli.Usagef("give --every DURATION and --keep N, both above zero")
			} else if err := s.Check(); err != nil {
				return cli.Usagef("%w", err)
			}
			return nil
		},
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		return setSchedule(cmd.Context(), t, args[0], s)
	})
	cmd.Flags().Var((*durationFlag)(&s.Every), "every", "make one every `DURATION`, such as 15m, 1h or 7d")
	cmd.Flags().Lookup("every").DefValue = ""
	cmd.Flags().IntVar(&s.Keep, "keep", 0, "delete all but the newest `N` that it has made")
	return cmd
}

func (t *serverTarget) upkeep() pb.UpkeepClient { return pb.NewUpkeepClient(t.conn) }

func setSchedule(ctx context.Context, t *serverTarget, volume string, s home.Schedule) error {
	reply, err := t.upkeep().Schedule(ctx, &pb.ScheduleRequest{Volume: volume, Schedule: &pb.SnapshotSchedule{Name: s.Name, Every: check.Seconds(s.Every), Keep: uint32(s.Keep)}})
	if err != nil {
		return err
	}
	return reportSchedules(t, reply)
}

func reportSchedules(t *serverTarget, reply *pb.ScheduleReply) error {
	type listed struct {
		Name  string `json:"name"`
		Every uint32 `json:"every_seconds"`
		Keep  uint32 `json:"keep"`
	}
	schedules, rows := []listed{}, [][]string{{"NAME", "EVERY", "KEEP"}}
	for _, s := range reply.Schedules {
		every := durationFlag(time.Duration(s.Every) * time.Second)
		schedules, rows = append(schedules, listed{s.Name, s.Every, s.Keep}), append(rows, []string{s.Name, every.String(), strconv.Itoa(int(s.Keep))})
	}
	return report(t.target, schedules, func() {
		if len(schedules) == 0 {
			t.printf("No schedules; add one with cfs snapshot schedule set.\n")
		} else {
			t.columns(rows)
		}
	})
}
