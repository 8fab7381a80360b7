package jobs

import (
	"context"
	"fmt"
	"os"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/guest"
)

// desk has a user whose work reads about as much of their own files as of
// installed ones, as in the lookaside paper, where the DVD had half of the misses.
var desk = lab.Desk{
	Installed: []string{"kernel", "mm", "net", "block", "crypto"},
	Customise: []string{
		`mkdir notes; for f in /usr/net/ipv4/*.c; do tac $f >notes/${f##*/}; done`,
		// A guest with more disk than memory would not have these cached.
		`sync; echo 3 >/proc/sys/vm/drop_caches; task=$(cat /proc/sys/kernel/random/uuid)`,
	},
	Greet: `echo $task`,
	Work: []string{
		`ls notes /usr/crypto | wc -l`,
		`cat /usr/crypto/*.c | grep -c crypto_alloc`,
		`grep -l tcp_sock notes/*.c | wc -l`,
		`sed -i s/tcp_sock/TCP_SOCK/g notes/tcp*.c; cat notes/tcp*.c | md5sum`,
		`sort /usr/crypto/api.c notes/udp.c | uniq | md5sum`,
		`cat notes/ip*.c | gzip >saved.gz; sync; zcat saved.gz | md5sum`,
	},
}

// vmJobs are Figures 7 and 8 of the lookaside paper.
func vmJobs() []Job {
	label := func(link testbed.Shape, device string) string { return link.String() + ", " + device }
	arms := func(system lab.System, w work, name string, device lab.Input) (arms []Arm) {
		for _, link := range paperLinks {
			arms = append(arms,
				Arm{label(link, "no "+name), system, lab.Setup{Tree: desk.Volume(), Shape: link}, w},
				Arm{label(link, name), system, lab.Setup{Tree: desk.Volume(), Shape: link, Device: device}, w})
		}
		return arms
	}
	lan, modem := paperLinks[0], paperLinks[len(paperLinks)-1]
	return []Job{{
		Name: "vm-resume", Title: "Resume a VM on an empty cache, until its shell answers", Long: true,
		Arms: arms(lab.ColdHost, inGuest(lab.DeskGreeting, resume), "key", desk.Key()),
		Targets: []report.Target{
			atMostTimes(label(modem, "key"), report.Time, 2, label(lan, "key")),
			atMostTimes(label(modem, "key"), report.Time, 0.03, label(modem, "no key")),
		},
	}, {
		Name: "vm-work", Title: "Work in a resumed VM whose disk is not cached", Long: true,
		Arms: arms(lab.HostWithMemory, inGuest(lab.DeskWork, workOn), "DVD", desk.DVD()),
	}}
}

// inGuest fails unless the guest prints what it did on the host that suspended it.
func inGuest(note string, do func(*lab.Session) (string, error)) work {
	return func(l *lab.Lab, _ lab.Setup) (func(*lab.Session) error, error) {
		file, err := l.Path(desk.Part(note))
		if err != nil {
			return nil, err
		}
		want, err := os.ReadFile(file)
		return func(s *lab.Session) error {
			printed, err := do(s)
			if err == nil && printed != string(want) {
				err = fmt.Errorf("the guest printed %q instead of %q", printed, want)
			}
			return err
		}, err
	}
}

// greet needs no context: an interrupt ends the console, and so the wait.
func greet(s *lab.Session) (*guest.Shell, string, error) {
	shell, err := s.Resume()
	if err != nil {
		return nil, "", err
	}
	printed, err := shell.Run(context.Background(), desk.Greet)
	return shell, printed, err
}

func resume(s *lab.Session) (printed string, err error) {
	err = s.Measure(func() (err error) {
		_, printed, err = greet(s)
		return err
	})
	return printed, err
}

func workOn(s *lab.Session) (printed string, err error) {
	shell, _, err := greet(s)
	if err != nil {
		return "", err
	}
	err = s.Measure(func() (err error) {
		printed, err = shell.Run(context.Background(), desk.Work...)
		return err
	})
	return printed, err
}
