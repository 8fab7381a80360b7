package media

import (
	"os/exec"
	"path/filepath"
	"testing"
)

func TestFoldersOfOneFileSystemAreOnTheSameDisk(t *testing.T) {
	if !SameDisk(t.TempDir(), t.TempDir()) {
		t.Error("two temporary folders count as two disks")
	}
	if SameDisk(t.TempDir(), "/proc") {
		t.Error("/proc counts as on the disk of a temporary folder")
	}
}

func TestPartitionsAndLogicalVolumesLeadToTheirDisk(t *testing.T) {
	sysfs := t.TempDir()
	build := exec.Command("sh", "-ec", `mkdir -p sda/sda1 sda/sda2 sdb/sdb1 dm-0/slaves dm-1/slaves
		touch sda/sda1/partition sda/sda2/partition sdb/sdb1/partition
		ln -s ../../sda/sda2 dm-0/slaves/; ln -s ../../dm-0 dm-1/slaves/`)
	build.Dir = sysfs
	if err := build.Run(); err != nil {
		t.Fatal(err)
	}
	for device, want := range map[string]bool{"sda/sda2": true, "dm-1": true, "sdb/sdb1": false, "none": false} {
		if got := shareDisk(filepath.Join(sysfs, "sda/sda1"), filepath.Join(sysfs, device)); got != want {
			t.Errorf("%s is on the disk of sda1: got %v, want %v", device, got, want)
		}
	}
}
