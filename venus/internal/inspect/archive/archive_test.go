package archive

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/testing/need"
)

// A sample has letters in its data, and fails any read of its other parts.
type sample struct {
	bytes         []byte
	data, missing []Range
}

func newSample(size int64, data, missing []Range) *sample {
	s := &sample{make([]byte, size), data, missing}
	for _, r := range data {
		for at := r.Offset; at < r.Offset+r.Length; at++ {
			s.bytes[at] = 'a' + byte(at%23)
		}
	}
	return s
}

func (s *sample) Size() int64                     { return int64(len(s.bytes)) }
func (s *sample) Ranges() (data, missing []Range) { return s.data, s.missing }

func (s *sample) ReadAt(p []byte, offset int64) (int, error) {
	if bytes.IndexByte(s.bytes[offset:][:len(p)], 0) >= 0 {
		return 0, errors.New("a read outside the data")
	}
	return copy(p, s.bytes[offset:]), nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func pack(t *testing.T, samples map[string]*sample) (packed []byte, outcomes map[string]Outcome) {
	t.Helper()
	var out bytes.Buffer
	w := NewWriter(&out, func(name string) bool { return samples[name] != nil })
	outcomes = map[string]Outcome{}
	for name, s := range samples {
		var err error
		outcomes[name], err = w.Add(tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: 0o640, ModTime: time.Unix(1e9, 5)}, s)
		must(t, err)
	}
	must(t, w.Close())
	return out.Bytes(), outcomes
}

// wantUnpacked checks what archive/tar and the tar program each make of an archive.
func wantUnpacked(t *testing.T, packed []byte, want map[string][]byte) {
	t.Helper()
	entries := 0
	for r := tar.NewReader(bytes.NewReader(packed)); ; entries++ {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		got, err := io.ReadAll(r)
		must(t, err)
		if wanted, ok := want[h.Name]; !ok || !bytes.Equal(got, wanted) || h.Mode != 0o640 {
			t.Errorf("archive/tar gives %q %d wrong bytes, or the wrong mode %o", h.Name, len(got), h.Mode)
		}
	}
	if entries != len(want) {
		t.Errorf("%d entries, want %d", entries, len(want))
	}
	if _, err := exec.LookPath("tar"); err != nil {
		need.Lacking(t, "tar is not installed")
	}
	dir := t.TempDir()
	unpack := exec.Command("tar", "-xf", "-", "-C", dir)
	unpack.Stdin = bytes.NewReader(packed)
	if output, err := unpack.CombinedOutput(); err != nil {
		t.Fatalf("tar: %v: %s", err, output)
	}
	for name, wanted := range want {
		got, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil || !bytes.Equal(got, wanted) {
			t.Errorf("tar gives %q %d wrong bytes: %v", name, len(got), err)
		}
	}
}

func TestHolesTakeNoRoomAndUnpackAsZeros(t *testing.T) {
	const size = 1<<20 + 77
	samples := map[string]*sample{
		"empty":         newSample(0, nil, nil),
		"solid":         newSample(1000, []Range{{0, 400}, {400, 600}}, nil),
		"only a hole":   newSample(size, nil, nil),
		"ends in data":  newSample(size, []Range{{size - 3, 3}}, nil),
		"ends in zeros": newSample(size, []Range{{0, 1}}, nil),
		"GNU/parse./é\n" + strings.Repeat("x", 200): newSample(size, []Range{{5, 10}, {20, 600}, {9001, 40_000}, {500_000, 1}}, nil),
	}
	packed, _ := pack(t, samples)
	if len(packed) > 64<<10 {
		t.Errorf("the archive has %d bytes", len(packed))
	}
	want := map[string][]byte{}
	for name, s := range samples {
		want[name] = s.bytes
	}
	wantUnpacked(t, packed, want)
}

func TestFileWithMoreHolesThanAMapCanListKeepsTheLargest(t *testing.T) {
	const size = 40 << 20
	var data []Range
	for i := range int64(maxRegions + 100) {
		data = append(data, Range{i * 1024, 3})
	}
	s := newSample(size, append(data, Range{size - 1, 1}), nil)
	if got := len(regionsOf(s.data, size)); got > maxRegions {
		t.Errorf("%d regions", got)
	}
	packed, _ := pack(t, map[string]*sample{"sieve": s})
	if len(packed) > 14<<20 {
		t.Errorf("the archive has %d bytes", len(packed))
	}
	got := tar.NewReader(bytes.NewReader(packed))
	_, err := got.Next()
	must(t, err)
	unpacked, err := io.ReadAll(got)
	if err != nil || !bytes.Equal(unpacked, s.bytes) {
		t.Errorf("%d wrong bytes: %v", len(unpacked), err)
	}
}

func TestPartialFileTakesAFreeNameAndListsWhatIsValid(t *testing.T) {
	part := newSample(10_000, []Range{{100, 50}}, []Range{{0, 100}, {4000, 1000}})
	other, long := newSample(3, []Range{{0, 3}}, nil), strings.Repeat("n", 255)
	packed, outcomes := pack(t, map[string]*sample{
		"d/a": part, "b": part, "b.partial": other, long: part, "gone": newSample(9, nil, []Range{{0, 9}}),
	})
	if outcomes["d/a"] != Partial || outcomes["b.partial"] != Whole || outcomes["gone"] != Skipped {
		t.Errorf("the outcomes are %v", outcomes)
	}
	want := map[string][]byte{"b.partial": other.bytes}
	for _, name := range []string{"d/a.partial", "b.1.partial", long[:240] + ".partial"} {
		want[name], want[name+".ranges"] = part.bytes, []byte("100 3900\n5000 5000\n")
	}
	wantUnpacked(t, packed, want)
}
