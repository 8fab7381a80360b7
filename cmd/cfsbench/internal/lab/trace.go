package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/feature/trace/replay"
	"github.com/caravanfs/caravanfs/internal/feature/trace/snapshot"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracefile"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// A Workload is a trace, and the tree as it was when that began.
type Workload struct {
	Tree, Trace Input
	// Changes says that the trace changes the tree.
	Changes bool
}

// Setup is the workload's tree on a link, with a device that holds some of its working set.
func (w Workload) Setup(shape testbed.Shape, percent int) Setup {
	setup := Setup{Tree: w.Tree, Private: w.Changes, Shape: shape}
	if percent > 0 {
		setup.Device = Index(w.share(percent))
	}
	return setup
}

// share is a folder with a random part of the files that the trace uses. As in
// the paper, a larger share holds all of a smaller one.
func (w Workload) share(percent int) Input {
	return Input{fmt.Sprintf("%d %% of the working set of %s", percent, w.Trace.name), func(l *Lab, host *rig.Host) (string, error) {
		files, err := w.workingSet(l)
		if err != nil {
			return "", err
		}
		tree, err := l.Path(w.Tree)
		if err != nil {
			return "", err
		}
		made, err := mkdir(host, "made")
		for _, file := range files[:(len(files)*percent+50)/100] {
			err = errors.Join(err, copyFile(filepath.Join(tree, file), filepath.Join(made, file)))
		}
		return made, err
	}}
}

// workingSet is in a random order that is the same each time.
func (w Workload) workingSet(l *Lab) (files []string, err error) {
	name, err := l.Path(w.Trace)
	if err != nil {
		return nil, err
	}
	file, err := tracefile.Open(context.Background(), name, nil, "")
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	before, err := snapshot.Infer(context.Background(), file)
	if err != nil {
		return nil, err
	}
	for _, item := range before.Items {
		if item.Used {
			files = append(files, item.Path)
		}
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(files), func(i, j int) { files[i], files[j] = files[j], files[i] })
	return files, nil
}

func copyFile(from, to string) error {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { _ = in.Close() }()
	if err := os.MkdirAll(filepath.Dir(to), 0o755); err != nil {
		return err
	}
	out, err := os.Create(to)
	if err != nil {
		return err
	}
	_, err = io.Copy(out, in)
	return errors.Join(err, out.Close())
}

// Replayer returns a job that measures `cfs trace replay`. It fails unless all
// results are the trace's, and the bytes read are those of a replay on the local disk.
func (l *Lab) Replayer(w Workload) (func(*Session) error, error) {
	file, err := l.Path(w.Trace)
	if err != nil {
		return nil, err
	}
	want, err := once(l, "replay of "+w.Trace.name, func() (want replay.Report, err error) {
		_, err = l.Run(LocalDisk, w.Setup(testbed.Shape{}, 0), func(s *Session) (err error) {
			want, err = s.replay(file)
			return err
		})
		return want, err
	})
	return func(s *Session) error {
		var got replay.Report
		err := s.Measure(func() (err error) {
			got, err = s.replay(file)
			return err
		})
		// Checking the trace comes before its first operation.
		if s.Sample[report.Time] = got.Seconds; err == nil && (got.Checksum != want.Checksum || got.BytesRead != want.BytesRead) {
			return fmt.Errorf("wrong bytes: read %d with CRC %s, want %d with CRC %s", got.BytesRead, got.Checksum, want.BytesRead, want.Checksum)
		}
		return err
	}, err
}

func (s *Session) replay(file string) (result replay.Report, err error) {
	output, err := s.Host.Cfs("trace", "replay", file, s.Dir, "--overwrite", "--json")
	if unreadable := json.Unmarshal([]byte(output), &result); err == nil {
		return result, unreadable
	} else if result.Differing > 0 {
		return result, fmt.Errorf("%w; the first is %+v", err, result.Differences[0])
	}
	return result, err
}
