package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func scheduleCommand() *cobra.Command {
	list := aboutServer(&cobra.Command{
		Use:     "list VOLUME",
		Short:   "List a volume's schedules",
		Example: "  cfs snapshot schedule list main",
		Args:    cobra.ExactArgs(1),
	})
	remove := aboutServer(&cobra.Command{
		Use:     "remove VOLUME NAME",
		Short:   "End a schedule, and leave the snapshots that it has made",
		Example: "  cfs snapshot schedule remove main hourly",
		Args:    cobra.ExactArgs(2),
	})
	return group(&cobra.Command{
		Use:   "schedule",
		Short: "Have the server make snapshots regularly",
		Long: `Have the server make snapshots regularly.

Each is named for its schedule and the start of its period, as in
hourly-2030-05-06T130000Z. Periods count from midnight UTC on 1 January 1970.`,
		Example: "  cfs snapshot schedule set main hourly --every 1h --keep 24\n  cfs snapshot schedule set main daily --every 1d --keep 90",
	}, scheduleSetCommand(), reports(list, func() ([]schedule, error) {
		return schedulesOf(list.upkeep().Schedules(list.ctx, &pb.SchedulesRequest{Volume: list.args[0]}))
	}, list.describeSchedules), reports(remove, func() ([]schedule, error) {
		return remove.setSchedule(home.Schedule{Name: remove.args[1]})
	}, remove.describeSchedules))
}

func scheduleSetCommand() *cobra.Command {
	var s home.Schedule
	t := aboutServer(&cobra.Command{
		Use:     "set VOLUME NAME --every DURATION --keep N",
		Short:   "Add or change a schedule",
		Example: "  cfs snapshot schedule set main hourly --every 1h --keep 24",
		Args:    cobra.ExactArgs(2),
		PreRunE: func(_ *cobra.Command, args []string) error {
			s.Name = args[1]
			if s.Every == 0 || s.Keep == 0 {
				return cli.Usagef("give --every DURATION and --keep N, both above zero")
			}
			return cli.Usage(s.Check())
		},
	})
	t.Flags().Var((*durationFlag)(&s.Every), "every", "make one every `DURATION`, such as 15m, 1h or 7d")
	t.Flags().Lookup("every").DefValue = ""
	t.Flags().IntVar(&s.Keep, "keep", 0, "delete all but the newest `N` that it has made")
	return reports(t, func() ([]schedule, error) { return t.setSchedule(s) }, t.describeSchedules)
}

func (t *serverTarget) setSchedule(s home.Schedule) ([]schedule, error) {
	wanted := &pb.SnapshotSchedule{Name: s.Name, Every: check.Seconds(s.Every), Keep: uint32(s.Keep)}
	return schedulesOf(t.upkeep().Schedule(t.ctx, &pb.ScheduleRequest{Volume: t.args[0], Schedule: wanted}))
}

type schedule struct {
	Name  string `json:"name"`
	Every uint32 `json:"every_seconds"`
	Keep  uint32 `json:"keep"`
}

func schedulesOf(reply *pb.ScheduleReply, err error) ([]schedule, error) {
	convert := func(s *pb.SnapshotSchedule) schedule { return schedule{s.Name, s.Every, s.Keep} }
	return each(reply.GetSchedules(), convert), err
}

func (t *target) describeSchedules(schedules []schedule) {
	const none = "No schedules; add one with cfs snapshot schedule set."
	t.tableOr(none, "NAME\tEVERY\tKEEP", each(schedules, func(s schedule) row {
		return row{s.Name, new(durationFlag(time.Duration(s.Every) * time.Second)), s.Keep}
	}))
}
