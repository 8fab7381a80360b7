package jobs

import (
	"errors"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
)

// The block lies in data, a little past the middle of the image.
const (
	readBlock  = "dd if=image bs=4K count=1 skip=2622000 status=none"
	writeBlock = "dd of=image bs=4K count=1 seek=2622000 status=none conv=notrunc,fsync"
)

func imageJob() Job {
	const peek, poke, whole = "read 4 KiB", "change 4 KiB and sync", "read all"
	arm := func(label string, w work) Arm {
		return Arm{Label: label, System: lab.CaravanFS, setup: lab.Setup{Tree: lab.SparseImage, CacheSize: "512MiB"}, work: w}
	}
	return Job{
		Name: "image", Title: "Use a 20 GiB sparse image with 2 GiB of data through a 512 MiB cache (unshaped)",
		Arms: []Arm{arm(peek, cold(readBlock)), arm(poke, changeBlock), arm(whole, cold("dd if=image bs=1M status=none"))},
		Targets: []report.Target{
			atMost(peek, report.Traffic, megabyte), atMost(poke, report.Traffic, megabyte), atMost(whole, report.Memory, 300*megabyte),
		},
	}
}

// changeBlock puts the old block back, since the other arms share the server.
func changeBlock(l *lab.Lab, setup lab.Setup) (func(*lab.Session) error, error) {
	return func(s *lab.Session) error {
		if err := errors.Join(s.Export("INPUT", setup.Tree), s.Do(`head -c 4096 /dev/urandom >"$HOME/new"`)); err != nil {
			return err
		}
		if err := untilOnServer(writeBlock + ` <"$HOME/new"`)(s); err != nil {
			return err
		}
		if err := s.Do(readBlock + ` | cmp - "$HOME/new"; (cd "$INPUT"; ` + readBlock + `) | ` + writeBlock); err != nil {
			return err
		}
		return s.Sync()
	}, nil
}
