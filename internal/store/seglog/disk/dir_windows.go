package disk

import "golang.org/x/sys/windows"

// errNoRoom is the system's way to say ENOSPC.
const errNoRoom = windows.ERROR_DISK_FULL

// syncFolder has nothing to do: on Windows, syncing a file syncs its name.
func syncFolder(string) error { return nil }
