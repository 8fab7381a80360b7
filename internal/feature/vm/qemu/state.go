package qemu

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"regexp"
	"time"
)

// pagingOn matches the top bit of CR0, which the firmware never sets.
var pagingOn = regexp.MustCompile(`CR0=[89a-f]`)

// Save pauses the guest and writes all its state but RAM and disk, which no
// longer change. InFirmware says that the guest may still need its Kernel.
func (m *Machine) Save(devices io.Writer) (inFirmware bool, err error) {
	if err := m.monitor.run(command{Execute: "stop"}); err != nil {
		return false, err
	}
	registers, err := query[string](m.monitor, "human-monitor-command", arguments{CommandLine: "info registers"})
	if err != nil {
		return false, err
	}
	r, w, err := os.Pipe()
	if err != nil {
		return false, err
	}
	err = m.migrate("migrate", w)
	if err == nil {
		_, err = io.Copy(devices, r)
	}
	_ = r.Close()
	if err != nil {
		_ = m.monitor.run(command{Execute: "migrate_cancel"})
	}
	return !pagingOn.MatchString(registers), cmp.Or(err, m.awaitMigration())
}

func (m *Machine) load(devices io.Reader) error {
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	copied := make(chan error, 1)
	go func() {
		source := &errorNoter{Reader: devices}
		// If QEMU stops reading, it says why itself.
		_, _ = io.Copy(w, source)
		copied <- source.err
		_ = w.Close()
	}()
	if err = m.migrate("migrate-incoming", r); err == nil {
		err = m.awaitMigration()
	}
	if err != nil {
		m.Kill()
	}
	return cmp.Or(<-copied, err)
}

// migrate gives QEMU one end of a pipe, and starts to use it.
func (m *Machine) migrate(how string, pipe *os.File) error {
	defer func() { _ = pipe.Close() }()
	return m.monitor.run(command{"getfd", arguments{FDName: "state", file: pipe}}, command{how, arguments{URI: "fd:state"}})
}

type status struct {
	Status string
	Why    string `json:"error-desc"`
}

func (m *Machine) awaitMigration() error {
	for doubted := false; ; time.Sleep(2 * time.Millisecond) {
		migration, err := query[status](m.monitor, "query-migrate", arguments{})
		if err != nil {
			return err
		}
		guest, err := query[status](m.monitor, "query-status", arguments{})
		switch {
		case err != nil:
			return err
		case guest.Status == "finish-migrate":
		case migration.Status == "failed" || migration.Status == "cancelled":
			return fmt.Errorf("QEMU could not move the devices' state: %s", cmp.Or(migration.Why, migration.Status))
		case migration.Status == "completed" && guest.Status != "inmigrate":
			return nil
		case migration.Status == "" && guest.Status != "inmigrate":
			if doubted {
				return fmt.Errorf("QEMU did not move the devices' state: the guest is %s", guest.Status)
			}
			// A whole load can pass between the two queries.
			doubted = true
		}
	}
}

// An errorNoter tells a reader's failure from a writer's.
type errorNoter struct {
	io.Reader
	err error
}

func (e *errorNoter) Read(p []byte) (int, error) {
	n, err := e.Reader.Read(p)
	if err != io.EOF {
		e.err = err
	}
	return n, err
}
