package faultdisk

import (
	"errors"
	"strings"
	"syscall"
	"testing"
)

func write(d *Disk, name, text string) error {
	f, err := d.Create(name)
	if err != nil {
		return err
	}
	_, err = f.WriteAt([]byte(text), 0)
	return errors.Join(err, f.Sync(), f.Close())
}

func TestRebootKeepsWhatWasSyncedAndGamblesWithTheRest(t *testing.T) {
	seen := map[string]bool{}
	for seed := range uint64(500) {
		d := New(seed)
		err := errors.Join(write(d, "log", "s"), write(d, "removed", ""), d.Sync(), d.Remove("removed"), write(d, "new", ""))
		f, _ := d.Open("log")
		_, first := f.WriteAt([]byte("aa"), 1)
		_, second := f.WriteAt([]byte("bb"), 3)
		if err := errors.Join(err, first, second); err != nil {
			t.Fatal(err)
		}
		after := d.Reboot()
		content := string(after.files["log"].data)
		if !strings.HasPrefix(content, "s") || content != string(d.Reboot().files["log"].data) {
			t.Fatalf("seed %d left %q", seed, content)
		}
		names, _ := after.List()
		seen[content], seen[strings.Join(names, " ")] = true, true
	}
	for _, outcome := range []string{"s", "sa", "saabb", "s\x00\x00bb", "s\x00abb", "log", "log new", "log removed"} {
		if !seen[outcome] {
			t.Errorf("no seed left %q", outcome)
		}
	}
}

func TestCutFailsTheNthCallAndAllAfter(t *testing.T) {
	d := New(1)
	d.CutAfter(2)
	if d.Sync() != nil || !errors.Is(d.Sync(), ErrPowerCut) || !errors.Is(write(d, "file", ""), ErrPowerCut) || d.Writes() != 3 {
		t.Error("the cut came at the wrong call")
	}
}

func TestWritePastTheCapacityIsPartial(t *testing.T) {
	d := New(1)
	d.SetCapacity(3)
	if err := write(d, "file", "12345"); !errors.Is(err, syscall.ENOSPC) || d.Used() != 3 {
		t.Errorf("%d bytes are used after %v", d.Used(), err)
	}
}
