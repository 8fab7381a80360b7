package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracefile"
)

// Recorded is the workload of a script, as `cfs trace record` sees it on a new
// mount. The prelude runs there first, unrecorded, and may not change the tree.
func Recorded(name string, tree Input, changes bool, prelude, script string) Workload {
	return Workload{tree, Input{"a recording of " + name, func(l *Lab, host *rig.Host) (string, error) {
		file := filepath.Join(host.Home, "trace")
		_, err := l.Run(CaravanFS, Setup{Tree: tree, Private: changes}, func(s *Session) error {
			if _, err := s.mount.Output(shell(s.mount.Host, s.Dir, prelude)); err != nil {
				return err
			}
			job := shell(s.mount.Host, s.Dir, script)
			record := s.mount.Command("cfs", append([]string{"trace", "record", file, "--"}, job.Args...)...)
			record.Dir, record.Env = job.Dir, job.Env
			_, err := s.mount.Output(record)
			return err
		})
		return file, err
	}}, changes}
}

// History is a git work tree of some of Linux's folders, with Stale and Current as its commits.
func History(folders string) Input {
	const commit = `
		[ -d "$MADE" ] || git init -q -b main "$MADE"
		(cd "$MADE"; rm -rf $FOLDERS); cp -R --parents $FOLDERS "$MADE"; cd "$MADE"
		git add -A; git -c user.name=cfsbench -c user.email=cfsbench@example.org commit -q --allow-empty -m Linux
		git gc -q`
	return Input{"a git history of " + folders, func(l *Lab, host *rig.Host) (string, error) {
		made := filepath.Join(host.Home, "made")
		host.Env = append(host.Env, "MADE="+made, "FOLDERS="+folders)
		for _, tree := range []string{l.Trees.Stale, l.Trees.Current} {
			if _, err := host.Output(shell(host, tree, commit)); err != nil {
				return "", err
			}
		}
		return made, nil
	}}
}

// LoadFile is the part of a dbench load file from about one line to about
// another. Its tree is what the lines before have made.
func LoadFile(file string, from, to int) Workload {
	part := func(from, to int) Input {
		return Input{fmt.Sprintf("lines %d to %d of %s", from, to, file), func(_ *Lab, host *rig.Host) (string, error) {
			made := filepath.Join(host.Home, "load")
			return made, cutLoadFile(file, made, from, to)
		}}
	}
	tree := Input{fmt.Sprintf("the tree at line %d of %s", from, file), func(l *Lab, host *rig.Host) (string, error) {
		dir, err := mkdir(host, "made")
		if err != nil || from == 0 {
			return dir, err
		}
		before, err := l.Path(part(0, from))
		if err == nil {
			// With the later replay's seed, that would write what the cache has already.
			_, err = host.Cfs("trace", "replay", before, dir, "--overwrite", "--seed", "2")
		}
		return dir, err
	}}
	return Workload{tree, part(from, to), true}
}

// cutLoadFile moves each end on to the next line after which no file is open.
func cutLoadFile(file, made string, from, to int) error {
	whole, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	load, err := tracefile.Open(context.Background(), file, nil, "")
	if err != nil {
		return err
	}
	defer func() { _ = load.Close() }()
	lines := strings.SplitAfter(string(whole), "\n")
	open, cuts, wanted, last := trace.OpenSet{}, []int{}, []int{from, to}, 0
	err = load.Each(context.Background(), func(op *trace.Op) error {
		if len(open) == 0 && op.Line > last && len(cuts) < len(wanted) && last >= wanted[len(cuts)] {
			cuts = append(cuts, last)
		}
		last = op.Line
		return open.Follow(op)
	})
	cuts = append(cuts, len(lines), len(lines))
	return errors.Join(err, os.WriteFile(made, []byte(strings.Join(lines[cuts[0]:cuts[1]], "")), 0o644))
}
