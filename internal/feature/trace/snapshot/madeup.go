package snapshot

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// madeUpTime is the modification time of all that Build makes, except folders. A marker file would show in the
// trace's listings, and would go on vouching for a folder after real work had been put in it. A time goes with
// each file, survives a copy, and ends with the first edit. This one is arbitrary, and even for the sake of FAT.
const madeUpTime = 1_046_218_934

func markMadeUp(dir int, name string) error {
	times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Sec: madeUpTime}}
	return unix.UtimesNanoAt(dir, name, times, unix.AT_SYMLINK_NOFOLLOW)
}

// CheckMadeUp fails if a folder holds anything of value: a name, other than a folder's, that is not as Build made it.
func CheckMadeUp(ctx context.Context, folder string) error {
	const wayOut = "replay in an empty or a newly prepared folder, or add --overwrite"
	if info, err := os.Stat(folder); err != nil || !info.IsDir() {
		// Nothing can be replayed there, and the replay says why.
		return nil
	}
	// The separator makes the walk follow a folder's name that is a link.
	top := folder + string(filepath.Separator)
	return filepath.WalkDir(top, func(at string, entry fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = entry.Info()
		}
		switch {
		case errors.Is(err, fs.ErrPermission) && at == filepath.Join(top, "lost+found"):
			// A new disk has one, and a replay cannot enter it either.
		case err != nil:
			return fmt.Errorf("%w, so it may hold real files; %s", err, wayOut)
		case !info.IsDir() && info.ModTime().Unix() != madeUpTime:
			return fmt.Errorf("%s is not as cfs trace prepare made it, and a replay may destroy it; %s", at, wayOut)
		}
		return ctx.Err()
	})
}
