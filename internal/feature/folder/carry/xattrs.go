package carry

import (
	"errors"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// mostXattrBytes is Linux's limit on one value, and on the list of a file's names.
const mostXattrBytes = 64 << 10

// copyXattrs gives a draft in the mount the extended attributes of the file that it is to replace.
func (s *source) copyXattrs(from *os.File, draft string) error {
	buffer := make([]byte, mostXattrBytes)
	size, err := unix.Flistxattr(int(from.Fd()), buffer)
	if err != nil || size == 0 {
		return err
	}
	to, err := s.root.Open(draft)
	if err != nil {
		return err
	}
	defer func() { _ = to.Close() }()
	for name := range strings.SplitSeq(string(buffer[:size-1]), "\x00") {
		// A write in place would end a program's capabilities too.
		if name == "security.capability" {
			continue
		}
		size, err := unix.Fgetxattr(int(from.Fd()), name, buffer)
		if err == nil {
			err = unix.Fsetxattr(int(to.Fd()), name, buffer[:size], 0)
		}
		// Only root may set some kinds.
		if err != nil && !errors.Is(err, unix.EPERM) {
			return err
		}
	}
	return nil
}
