package jobs

import (
	"time"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// lossyJobs run over real packets. With cubic, as stock Linux has, each has a target of its own.
func lossyJobs() (jobs []Job) {
	const mbps, ms = testbed.Mbps, time.Millisecond
	wifi := testbed.PacketShape{Down: 10 * mbps, Up: 10 * mbps, RoundTrip: 40 * ms, Loss: 0.02}
	for _, row := range []struct {
		name   string
		shape  testbed.PacketShape
		upload bool
		limit  float64
	}{
		{"packets", testbed.PacketShape{Down: 10 * mbps, Up: 10 * mbps, RoundTrip: 40 * ms}, false, 0.9},
		{"wifi", wifi, false, 0.35},
		{"satellite", testbed.PacketShape{Down: 20 * mbps, Up: 3 * mbps, RoundTrip: 600 * ms, Loss: 0.01}, false, 0.4},
		{"mobile", testbed.PacketShape{Down: 5 * mbps, Up: 1 * mbps, RoundTrip: 120 * ms, Loss: 0.05}, false, 0.2},
		{"wifi-upload", wifi, true, 0.4},
	} {
		jobs = append(jobs,
			lossyJob(row.name, lab.Packets{PacketShape: row.shape, Congestion: "cubic"}, row.upload, row.limit),
			lossyJob(row.name+"-bbr", lab.Packets{PacketShape: row.shape, Congestion: "bbr"}, row.upload, 1))
	}
	return jobs
}

func lossyJob(name string, link lab.Packets, upload bool, limit float64) Job {
	const folder = "kernel"
	// Making a network namespace needs root.
	job := Job{Name: name, Long: true, Targets: []report.Target{atMostTimes(ours, report.Time, limit, rsync)}}
	over := " over real packets (" + link.String() + ", " + link.Congestion + ")"
	if upload {
		setup := lab.Setup{Packets: &link}
		job.Title = "Upload kernel/" + over
		job.Arms = append(on(setup, written(lab.Kernel, lab.Kernel, untilOnServer(`cp -R "$INPUT"/. .`)), lab.CaravanFS),
			on(setup, written(lab.Kernel, lab.Kernel, uploadWithRsync(lab.Kernel)), lab.Rsync)...)
		return job
	}
	setup := lab.Setup{Tree: lab.Kernel, Packets: &link}
	job.Title = "Read kernel/" + over
	job.Arms = []Arm{reader("", setup, folder), {System: lab.Rsync, setup: setup, work: download(folder)}}
	return job
}
