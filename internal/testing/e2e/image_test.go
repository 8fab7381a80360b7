package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

const (
	imageSize = 20 << 30
	// The image has data at the start of each stride, and holes in between.
	imageStride = imageSize / 4
	imageExtent = 4 * mib
)

func imageData(at int64) string { return noise(string(rune('a'+at/imageStride)), imageExtent) }

func writeImage(t *testing.T, path string) {
	f := open(t, path, os.O_RDWR|os.O_CREATE)
	check(t, f.Truncate(imageSize))
	for at := int64(0); at < imageSize; at += imageStride {
		writeAt(t, f, at, imageData(at))
	}
	check(t, f.Close())
}

func readAt(t *testing.T, f *os.File, offset int64, length int) string {
	t.Helper()
	data := make([]byte, length)
	_, err := f.ReadAt(data, offset)
	check(t, err)
	return string(data)
}

// wantImage also checks that the holes are still holes.
func wantImage(t *testing.T, path string, data func(at int64) string) {
	t.Helper()
	f := open(t, path, os.O_RDONLY)
	for at := int64(0); at < imageSize; at += imageStride {
		wantBytes(t, path, readAt(t, f, at, imageExtent), data(at))
		hole, err := f.Seek(at, unix.SEEK_HOLE)
		check(t, err)
		wantEqual(t, "the next hole", hole, at+imageExtent)
	}
	wantEqual(t, "the size", stat(t, path).Size, imageSize)
	check(t, f.Close())
}

func TestImageLargerThanTheCacheCostsOnlyWhatIsTouched(t *testing.T) {
	o := newOffice(t, nil)
	a := o.mount()
	writeImage(t, filepath.Join(a.Dir, "image"))
	settle(t, a)

	b, link := o.mountFar(testbed.Shape{}, "--cache-size", "8MiB")
	moves := func(what string, limit int64, do func()) {
		t.Helper()
		before := link.Traffic().Total()
		do()
		settle(t, b)
		wantBelow(t, "the traffic to "+what, link.Traffic().Total()-before, limit)
	}
	const middle, far = 2*imageStride + mib, 3*imageStride + 2*mib
	f := open(t, filepath.Join(b.Dir, "image"), os.O_RDWR)
	moves("read 4 KiB", 400<<10, func() {
		wantBytes(t, "the middle", readAt(t, f, middle, 4096), imageData(middle)[mib:][:4096])
	})
	patch := noise("patch", 4096)
	moves("change 4 KiB", 400<<10, func() {
		writeAt(t, f, far, patch)
		check(t, f.Sync())
	})
	check(t, f.Close())
	moves("copy it", 200<<10, func() { b.Shell("cp image copy") })

	patched := func(at int64) string {
		data := imageData(at)
		if at == 3*imageStride {
			return data[:2*mib] + patch + data[2*mib+len(patch):]
		}
		return data
	}
	wantImage(t, filepath.Join(b.Dir, "copy"), patched)
	settle(t, a)
	before := a.Status().BytesFromServer
	wantImage(t, filepath.Join(a.Dir, "image"), patched)
	wantImage(t, filepath.Join(a.Dir, "copy"), patched)
	wantBelow(t, "what the first host fetches again", a.Status().BytesFromServer-before, 400<<10)
}
