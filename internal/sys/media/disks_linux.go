package media

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// SameDisk reports whether two paths are known to depend on one disk: they lie on one file system,
// or on partitions, subvolumes or logical volumes of one disk. It waits for both file systems.
func SameDisk(a, b string) bool {
	deviceA, errA := deviceOf(a)
	deviceB, errB := deviceOf(b)
	if errA != nil || errB != nil {
		return false
	}
	return deviceA == deviceB || shareDisk(sysfsFolder(deviceA), sysfsFolder(deviceB))
}

// deviceOf returns the number of the block device under a path, or else that of its file system.
func deviceOf(path string) (uint64, error) {
	path, err := RealPath(path)
	if err != nil {
		return 0, err
	}
	var file, source unix.Stat_t
	if err := unix.Stat(path, &file); err != nil {
		return 0, err
	}
	if unix.Major(file.Dev) != 0 {
		return file.Dev, nil
	}
	// Btrfs gives each subvolume a number of its own, and names the device only in the mount table.
	holder := Mounted().Holding(path)
	mounts, _ := mountinfo.GetMounts(nil)
	for _, m := range mounts {
		if m.ID == holder.ID && Within(m.Source, "/dev") && unix.Stat(m.Source, &source) == nil &&
			source.Mode&unix.S_IFMT == unix.S_IFBLK {
			return source.Rdev, nil
		}
	}
	return file.Dev, nil
}

func sysfsFolder(device uint64) string {
	return fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(device), unix.Minor(device))
}

// shareDisk takes the folders that sysfs has for two block devices.
func shareDisk(a, b string) bool {
	underA := disksUnder(a)
	return slices.ContainsFunc(disksUnder(b), func(disk string) bool { return slices.Contains(underA, disk) })
}

// disksUnder follows partitions and stacked devices, such as those of LVM and LUKS, down to whole disks.
func disksUnder(folder string) (disks []string) {
	folder, err := filepath.EvalSymlinks(folder)
	if err != nil {
		return nil
	}
	if _, err := os.Stat(filepath.Join(folder, "partition")); err == nil {
		folder = filepath.Dir(folder)
	}
	lower, _ := os.ReadDir(filepath.Join(folder, "slaves"))
	if len(lower) == 0 {
		return []string{folder}
	}
	for _, device := range lower {
		disks = append(disks, disksUnder(filepath.Join(folder, "slaves", device.Name()))...)
	}
	return disks
}
