package vm

import (
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// counterCode is a boot sector, so a guest that starts at once. It keeps a
// counter in memory, which it loads from its disk when it boots. It answers each
// key with the counter: + adds one first, and w writes it to the disk first. But
// r answers with the disk's, o powers off and b reboots.
const counterCode = "" +
	"\x31\xc0\x8e\xd8\x8e\xc0" + //                     ds = es = 0
	"\xb4\x02\xbb\x00\x7e\xe8\x4a\x00" + //             disk(read, counter)
	"\xfb\xf4" + //                                     idle: sti; hlt
	"\xba\xfd\x03\xec\xa8\x01\x74\xf6" + //             poll: with no key, goto idle
	"\xb2\xf8\xec\xbb\x00\x7e" + //                     al = key; bx = counter
	"\x3c+\x75\x02\xfe\x07" + //                        [bx]++
	"\x3co\x75\x09\xba\x04\x06\xb8\x00\x20\xef\xeb\xdd" + // ACPI off
	"\x3cb\x75\x08\xba\xf9\x0c\xb0\x06\xee\xeb\xd1" + // reset
	"\xb4\x03\x3cw\x74\x08" + //                        ah = write
	"\x3cr\x75\x07\xb4\x02\xb7\x80" + //                ah = read; bx = spare
	"\xe8\x0a\x00" + //                                 disk(ah, bx)
	"\x8a\x07\x04\x30\xba\xf8\x03\xee\xeb\xb8" + //     send '0' + [bx]; goto poll
	"\xb0\x01\xb9\x02\x00\xba\x80\x00\xcd\x13\xc3" //   disk: the second sector, by int 0x13

// counterImage writes a disk of some size, which is noise after its first two sectors.
func counterImage(t *testing.T, dir string, size int) string {
	image := noise(size)
	clear(image[:1024])
	copy(image, counterCode)
	copy(image[510:], "\x55\xaa")
	file := filepath.Join(dir, "counter.raw")
	cfstest.Check(t, os.WriteFile(file, image, 0o644))
	return file
}

// press types keys on the console, and returns the given number of answers.
func (h host) press(keys string, answers int) string {
	h.t.Helper()
	screen, shown, err := os.Pipe()
	cfstest.Check(h.t, err)
	defer func() { _ = screen.Close() }()
	cmd := h.Command("cfs", "vm", "console", h.dir)
	cmd.Stdout = shown
	keyboard, err := cmd.StdinPipe()
	cfstest.Check(h.t, err)
	console, err := h.Spawn(cmd)
	cfstest.Check(h.t, err)
	defer console.Kill()
	_ = shown.Close()
	_, _ = io.WriteString(keyboard, keys)
	_ = screen.SetReadDeadline(time.Now().Add(patience))
	if answers == untilItStops {
		got, err := io.ReadAll(screen)
		cfstest.Check(h.t, err)
		return string(got)
	}
	got := make([]byte, answers)
	if n, err := io.ReadFull(screen, got); err != nil {
		h.t.Fatalf("the guest answered %q with %q (%v); the console says %q", keys, got[:n], err, console.Log())
	}
	return string(got)
}

const untilItStops = -1

// expect types keys that each have an answer.
func (h host) expect(keys, want string) {
	h.t.Helper()
	if got := h.press(keys, len(keys)); got != want {
		h.t.Fatalf("on %s the guest answered %q with %q, want %q", h.Name, keys, got, want)
	}
}
