package qemu

import (
	"encoding/json"
	"fmt"
	"net"
	"path/filepath"
	"testing"
)

// A moment is what QEMU would say of its migration and of its guest.
type moment struct{ migration, guest string }

// passingThrough returns a machine that moves on by one moment with each answer, and stays at the last.
func passingThrough(t *testing.T, moments ...moment) *Machine {
	address := &net.UnixAddr{Net: "unix", Name: filepath.Join(t.TempDir(), "qmp")}
	listener, err := net.ListenUnix("unix", address)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	ours, err := net.DialUnix("unix", nil, address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = ours.Close() })
	theirs, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		defer func() { _ = theirs.Close() }()
		var c command
		for in, i := json.NewDecoder(theirs), 0; in.Decode(&c) == nil; i++ {
			now := moments[min(i, len(moments)-1)]
			answers := map[string]string{"query-migrate": now.migration, "query-status": now.guest}
			_, _ = fmt.Fprintf(theirs, `{"return": {"status": %q}}`, answers[c.Execute])
		}
	}()
	return &Machine{monitor: newMonitor(ours)}
}

func TestLoadMayEndBetweenTwoQueries(t *testing.T) {
	var waiting []moment
	for range 4 {
		waiting = append(waiting, moment{"", "inmigrate"})
		if err := passingThrough(t, append(waiting, moment{"completed", "paused"})...).awaitMigration(); err != nil {
			t.Errorf("after %d answers: %v", len(waiting), err)
		}
	}
}

func TestMigrationThatNeverBeganFails(t *testing.T) {
	if passingThrough(t, moment{"", "paused"}).awaitMigration() == nil {
		t.Error("no error")
	}
}
