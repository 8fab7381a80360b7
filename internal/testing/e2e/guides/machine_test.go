package guides

import (
	"bufio"
	_ "embed"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const (
	patience = 2 * time.Minute
	nobody   = 65534
)

//go:embed machine.sh
var machineScript string

// A machine has its own name, address, disk and processes, and one terminal.
type machine struct {
	*site
	name, root, home string
	uid              int
	shell            *rig.Process
	keyboard         io.Writer
	statuses         *os.File
	typed            int
}

// addMachine starts one whose user is root or an ordinary one. The first of its names is its own.
func (s *site) addMachine(uid int, names ...string) *machine {
	m := &machine{site: s, name: names[0], root: s.NewDir(names[0]), home: "/home/ana", uid: uid}
	if uid == 0 {
		m.home = "/root"
	}
	address := fmt.Sprint(subnet, len(s.machines)+1)
	cmd := s.host.Command("sh", "-ec", machineScript, "machine", m.root, m.name, address, s.lan, fmt.Sprint(uid), m.home, s.programs)
	// When the first process of a namespace ends, so do all the daemons in it.
	cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWPID | syscall.CLONE_NEWNET | syscall.CLONE_NEWUTS
	// From there, the cluster's process group is out of sight.
	cmd.SysProcAttr.Pgid = 0
	var err error
	m.keyboard, err = cmd.StdinPipe()
	cfstest.Check(s.t, err)
	statuses, reports, err := os.Pipe()
	cfstest.Check(s.t, err)
	m.statuses, cmd.Stdout = statuses, reports
	m.shell, err = s.host.Spawn(cmd)
	_ = reports.Close()
	cfstest.Check(s.t, err)
	s.t.Cleanup(func() {
		// The cluster looks for panics and races in the shell's log.
		_, _ = m.ask("cat /tmp/said.* ~/.local/state/caravanfs/caches/*/daemon.log >&2 2>/dev/null")
		_ = statuses.Close()
	})
	_, err = m.ask("set -o pipefail")
	cfstest.Check(s.t, err)
	s.machines[m.name] = m
	s.name(address, names...)
	return m
}

// path is where the test finds one of the machine's files. A relative name counts from its user's home.
func (m *machine) path(name string) string {
	if !filepath.IsAbs(name) {
		name = filepath.Join(m.home, name)
	}
	return filepath.Join(m.root, name)
}

func (m *machine) write(name string, data []byte) {
	cfstest.Check(m.t, os.WriteFile(m.path(name), data, 0o600))
	cfstest.Check(m.t, os.Chown(m.path(name), m.uid, m.uid))
}

// ask gives the shell a line, and returns its exit status.
func (m *machine) ask(line string) (status int, err error) {
	if _, err = fmt.Fprintf(m.keyboard, "%s\necho $?\n", line); err == nil {
		_ = m.statuses.SetReadDeadline(time.Now().Add(patience))
		_, err = fmt.Fscanln(bufio.NewReader(m.statuses), &status)
	}
	if err != nil {
		return 0, fmt.Errorf("the shell of %s does not answer: %w", m.name, err)
	}
	return status, nil
}

// A screen is the file with all that one command prints.
type screen string

func (s screen) String() string {
	text, _ := os.ReadFile(string(s))
	return string(text)
}

// enter runs a command as if it were typed. In the background, it becomes the shell's $!.
func (m *machine) enter(command string, background bool) (said screen, status int, err error) {
	m.typed++
	file := fmt.Sprintf("/tmp/said.%03d", m.typed)
	form := "{ %s\n} </dev/null >%s 2>&1"
	if background {
		form = "{ exec %s\n} </dev/null >%s 2>&1 &"
	}
	if words := strings.Fields(command); len(words) > 2 && words[0] == "scp" && words[2] == "." {
		return "", 0, m.fetch(words[1])
	}
	status, err = m.ask(fmt.Sprintf(form, command, file))
	return screen(m.path(file)), status, err
}

// fetch stands in for `scp HOST:FILE .`, since the machines run no SSH server.
func (m *machine) fetch(source string) error {
	host, file, _ := strings.Cut(source, ":")
	data, err := os.ReadFile(m.machine(host).path(file))
	if err == nil {
		m.write(filepath.Base(file), data)
	}
	return err
}
