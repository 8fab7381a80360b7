package jobs

import (
	"maps"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
)

// The arms of the jobs with a stale device, by whether the volume ever held its version.
const (
	held           = "CaravanFS, once held"
	neverHeld      = "CaravanFS, never held"
	heldNoIndex    = "CaravanFS, once held, no index"
	unknownNoIndex = "CaravanFS, never held, no index"
)

func withDevice(device lab.Input) lab.Setup {
	return lab.Setup{Tree: lab.Current, Device: device, Shape: slow}
}

func onceHeld(device lab.Input) lab.Setup {
	setup := withDevice(device)
	setup.Earlier = lab.Stale
	return setup
}

func reader(label string, setup lab.Setup, folder string) Arm {
	return Arm{Label: label, System: lab.CaravanFS, setup: setup, work: cold(catAll(folder))}
}

func copier(device lab.Input, folder string) Arm {
	return Arm{System: lab.Rsync, setup: withDevice(device), work: download(folder)}
}

func kernelJobs() []Job {
	const folder, again = "kernel", "CaravanFS, again"
	var none lab.Input
	return []Job{{
		Name: "kernel", Title: "Read kernel/ with no device (" + slow.String() + ")",
		Arms: append([]Arm{reader("", withDevice(none), folder), copier(none, folder)},
			on(withDevice(none), cold(catAll(folder)), lab.Rclone, lab.SSHFS)...),
		Targets: []report.Target{
			atMostTimes(ours, report.Time, 1.3, rsync), atMostTimes(ours, report.Traffic, 1.15, rsync),
			asFastAs(ours, 5, rclone), atMost(ours, report.Traffic, 5*megabyte),
		},
	}, {
		Name: "kernel-current", Title: "Read kernel/ with a current device (" + slow.String() + ")",
		Arms: []Arm{
			reader("", withDevice(lab.Index(lab.Current)), folder),
			{Label: again, System: lab.CaravanFS, setup: withDevice(lab.Index(lab.Current)), work: secondTime(catAll(folder))},
			copier(lab.Current, folder),
		},
		Targets: []report.Target{atMost(ours, report.Traffic, 300*kilobyte), atMost(again, report.Requests, 0)},
	}, {
		Name: "kernel-stale", Title: "Read kernel/ with a stale device (" + slow.String() + ")",
		Arms: []Arm{
			reader(held, onceHeld(lab.Index(lab.Stale)), folder), reader(neverHeld, withDevice(lab.Index(lab.Stale)), folder),
			reader(heldNoIndex, onceHeld(lab.Stale), folder), reader(unknownNoIndex, withDevice(lab.Stale), folder),
			copier(lab.Stale, folder),
		},
		Targets: []report.Target{
			atMostTimes(held, report.Time, 2, rsync), atMostTimes(neverHeld, report.Time, 2, rsync),
			atMostTimes(held, report.Traffic, 0.6, rsync), atMostTimes(neverHeld, report.Traffic, 1.2, rsync),
			atMostTimes(heldNoIndex, report.Traffic, 0.66, rsync), atMostTimes(unknownNoIndex, report.Traffic, 1.32, rsync),
		},
	}}
}

// secondTime measures only what a second run of script adds to the first.
func secondTime(script string) work {
	return checked(script, func(s *lab.Session, check func() error) error {
		if err := s.Measure(check); err != nil {
			return err
		}
		first := maps.Clone(s.Sample)
		err := s.Measure(check)
		for _, counter := range []report.Metric{report.Traffic, report.Requests, report.DeviceBytes} {
			s.Sample[counter] -= first[counter]
		}
		return err
	})
}

func treeJobs() []Job {
	const whole, plain, carried = ".", "no device", "current device"
	return []Job{{
		Name: "tree-current", Title: "Read the whole tree with a current device (" + slow.String() + ")",
		Arms:    []Arm{reader("", withDevice(lab.Index(lab.Current)), whole), copier(lab.Current, whole)},
		Targets: []report.Target{atMostTimes(ours, report.Time, 1.5, rsync), atMostTimes(ours, report.Traffic, 0.6, rsync)},
	}, {
		Name: "tree-stale", Title: "Read the whole tree with a stale device (" + slow.String() + ")",
		Arms: []Arm{
			reader(held, onceHeld(lab.Index(lab.Stale)), whole), reader(neverHeld, withDevice(lab.Index(lab.Stale)), whole),
			copier(lab.Stale, whole),
		},
		Targets: []report.Target{
			atMostTimes(held, report.Time, 1.25, rsync), atMostTimes(held, report.Traffic, 0.5, rsync),
			atMostTimes(neverHeld, report.Traffic, 1, rsync),
		},
	}, {
		Name: "memory", Title: "Peak memory to import and read the whole tree (unshaped)",
		Arms: []Arm{
			reader(plain, lab.Setup{Tree: lab.Current}, whole),
			reader(carried, lab.Setup{Tree: lab.Current, Device: lab.Index(lab.Current)}, whole),
		},
		Targets: []report.Target{
			atMost(plain, report.Memory, 300*megabyte), atMost(carried, report.Memory, 300*megabyte),
			atMost(plain, report.ServerMemory, 300*megabyte),
		},
	}}
}

func warmJobs() []Job {
	targets := []report.Target{atMostTimes(ours, report.Time, 2.2, localDisk)}
	return []Job{{
		Name: "warm-read", Title: "Read include/ again", Targets: targets,
		Arms: on(lab.Setup{Tree: lab.Current}, warm(catAll("include")), lab.CaravanFS, lab.LocalDisk),
	}, {
		Name: "warm-git", Title: "Run git status again", Targets: targets,
		Arms: on(lab.Setup{Tree: lab.Repository}, warm("git status --porcelain"), lab.CaravanFS, lab.LocalDisk),
	}}
}

func devicesJob() Job {
	const folder, none = "arch", "no device"
	job := Job{
		Name: "devices", Title: "Read arch/ with any device (unshaped)",
		Arms: []Arm{reader(none, lab.Setup{Tree: lab.Current}, folder)},
	}
	add := func(label string, device lab.Input) {
		job.Arms = append(job.Arms, reader(label, lab.Setup{Tree: lab.Current, Device: device}, folder))
		job.Targets = append(job.Targets, atMostTimes(label, report.Time, 1.05, none))
	}
	add("current device", lab.Index(lab.Current))
	add("stale device", lab.Index(lab.Stale))
	add("wrong device", lab.Index(lab.Many(10_000, 100)))
	add("slow device", lab.SlowIndex(folder))
	return job
}
