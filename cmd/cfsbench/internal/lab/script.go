package lab

import (
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"os/exec"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

func shell(host *rig.Host, dir, script string) *exec.Cmd {
	cmd := host.Command("bash", "-e", "-o", "pipefail", "-c", script)
	cmd.Dir, cmd.Env = dir, append(cmd.Env, "LC_ALL=C")
	return cmd
}

// A Digest stands for a script's output. It is a CRC, since a real hash would
// take processor time from what is being measured.
type Digest struct {
	size int64
	crc  uint32
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Write adds p to the output.
func (d *Digest) Write(p []byte) (int, error) {
	d.size, d.crc = d.size+int64(len(p)), crc32.Update(d.crc, castagnoli, p)
	return len(p), nil
}

// Size is the length of the output.
func (d Digest) Size() int64 { return d.size }

// Check fails unless got is the same output.
func (d Digest) Check(got Digest) error {
	if got != d {
		return fmt.Errorf("wrong bytes: got %d with CRC %08x, want %d with CRC %08x", got.size, got.crc, d.size, d.crc)
	}
	return nil
}

// Want returns what a script prints in a tree on the local disk. The first call
// runs it, and so also brings the server's files into memory.
func (l *Lab) Want(tree Input, script string) (Digest, error) {
	return once(l, "digest "+tree.name+script, func() (want Digest, err error) {
		_, err = l.Run(LocalDisk, Setup{Tree: tree}, func(s *Session) error {
			if want, err = s.Digest(script); err == nil && want.size == 0 {
				return fmt.Errorf("%s: nothing to check in the output of %s", s.Dir, script)
			}
			return err
		})
		return want, err
	})
}

func (s *Session) run(script string, stdout io.Writer) error {
	cmd := shell(s.Host, s.Dir, script)
	cmd.Stdout = stdout
	_, err := s.Host.Output(cmd)
	return err
}

// Digest runs a bash script in the session's Dir and sums its output.
func (s *Session) Digest(script string) (d Digest, err error) {
	err = s.run(script, &d)
	return d, err
}

// Expect runs a script and fails unless its output is the wanted one.
func (s *Session) Expect(script string, want Digest) error {
	got, err := s.Digest(script)
	if err != nil {
		return err
	}
	return want.Check(got)
}

// Do runs a script and discards its output, for when even a pipe costs too much.
func (s *Session) Do(script string) error {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer func() { _ = null.Close() }()
	return s.run(script, null)
}

// Export gives the session's scripts an input's path in a variable.
func (s *Session) Export(variable string, input Input) error {
	path, err := s.Lab.Path(input)
	s.Host.Env = append(s.Host.Env, variable+"="+path)
	return err
}
