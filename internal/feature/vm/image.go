package vm

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

const qcowMagic = "QFI\xfb"

// packings are the starts of files that would be mistaken for raw disks.
var packings = []struct {
	offset        int
	magic, wayOut string
}{
	{0, "KDMV", convertIt}, {0, "# Disk DescriptorFile", convertIt}, {0, "vhdxfile", convertIt}, {0, "conectix", convertIt},
	{0, "QED\x00", convertIt}, {64, "\x7f\x10\xda\xbe", convertIt},
	{0, "\x1f\x8b\x08", unpackIt}, {0, "\xfd7zXZ\x00", unpackIt}, {0, "\x28\xb5\x2f\xfd", unpackIt}, {0, "PK\x03\x04", unpackIt}, {0, "BZh9", unpackIt},
}

const (
	convertIt = "convert it with qemu-img convert -O raw"
	unpackIt  = "unpack it first"
)

// importDisk stores an image raw. Other formats can name further files, and
// their chunks shift, so that no device would have them.
func importDisk(ctx context.Context, to, from *os.File, progress func(done, total int64)) error {
	start := make([]byte, 128)
	if _, err := from.ReadAt(start, 0); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	for _, p := range packings {
		if bytes.HasPrefix(start[p.offset:], []byte(p.magic)) {
			return inFile(from.Name(), errors.New("it is neither a raw image nor qcow2"), p.wayOut)
		}
	}
	if !bytes.HasPrefix(start, []byte(qcowMagic)) {
		return copySparse(ctx, to, from, progress)
	}
	const externalData = 1 << 2
	version, backing, features := binary.BigEndian.Uint32(start[4:]), binary.BigEndian.Uint64(start[8:]), binary.BigEndian.Uint64(start[72:])
	if backing != 0 || version >= 3 && features&externalData != 0 {
		return inFile(from.Name(), errors.New("it takes data from another file, which would be shared too"), "if that is meant, "+convertIt)
	}
	cmd := exec.CommandContext(ctx, "qemu-img", "convert", "-f", "qcow2", "-O", "raw", "/proc/self/fd/3", "/proc/self/fd/4")
	cmd.ExtraFiles = []*os.File{from, to}
	switch said, err := cmd.CombinedOutput(); {
	case errors.Is(err, exec.ErrNotFound):
		return inFile(from.Name(), errors.New("reading qcow2 needs qemu-img"), "install it (on Debian, qemu-utils)")
	case err != nil && ctx.Err() == nil:
		return inFile(from.Name(), fmt.Errorf("%s", bytes.TrimSpace(said)), "see what qemu-img check says of it")
	}
	return ctx.Err()
}

// copySparse skips holes, and within one mount moves no bytes at all.
func copySparse(ctx context.Context, to, from *os.File, progress func(done, total int64)) error {
	const step = 8 << 20
	source, err := from.Stat()
	if err != nil {
		return err
	}
	if target, err := to.Stat(); err == nil && source.Sys().(*syscall.Stat_t).Dev == target.Sys().(*syscall.Stat_t).Dev {
		return share(ctx, to, from)
	}
	size, buffer := source.Size(), make([]byte, 1<<20)
	for at := int64(0); at < size && ctx.Err() == nil; {
		end := size
		if data, err := from.Seek(at, unix.SEEK_DATA); errors.Is(err, syscall.ENXIO) {
			break
		} else if hole, holeErr := from.Seek(data, unix.SEEK_HOLE); err == nil && holeErr == nil {
			at, end = data, hole
		}
		end = min(end, at+step)
		if _, err := io.CopyBuffer(io.NewOffsetWriter(to, at), io.NewSectionReader(from, at, end-at), buffer); err != nil {
			return err
		}
		at = end
		progress(at, size)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return to.Truncate(size)
}
