package lab

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
)

// An MMAB is the PersonalRAID paper's version of the Modified Andrew Benchmark.
// Its files are random, so that nothing is gained by compressing them.
type MMAB struct {
	// Folders have ten subfolders each, and the first of them five small files.
	Folders, WithFiles int
	Large              int64
}

// PaperMMAB has the paper's size.
var PaperMMAB = MMAB{Folders: 50_000, WithFiles: 11_111, Large: 256 << 20}

const (
	smallFiles = 5
	smallSize  = 4 << 10
)

// The phases after the files are made.
const (
	MMABTouch = `find . -exec touch {} +`
	MMABRead  = `du -s . >/dev/null; grep -r -c caravan . >/dev/null || [ $? = 1 ]; find . -type f -exec wc {} + >/dev/null`
)

// Part returns a benchmark that is some times smaller.
func (m MMAB) Part(times int) MMAB {
	return MMAB{m.Folders / times, m.WithFiles / times, m.Large / int64(times)}
}

// Bytes counts those in its files.
func (m MMAB) Bytes() int64 { return m.Large + int64(m.WithFiles)*smallFiles*smallSize }

func folderOf(number int) string {
	if number == 0 {
		return "."
	}
	return filepath.Join(folderOf((number-1)/10), fmt.Sprint("d", (number-1)%10))
}

// LastFile is the path of the last file that Make writes.
func (m MMAB) LastFile() string {
	return filepath.Join(folderOf(m.WithFiles-1), fmt.Sprint("f", smallFiles-1))
}

// Make runs the first two phases in a new folder. The seed decides the content.
func (m MMAB) Make(dir string, seed byte) (err error) {
	random := rand.NewChaCha8([32]byte{seed})
	for number := 0; number < m.Folders && err == nil; number++ {
		err = os.Mkdir(filepath.Join(dir, folderOf(number)), 0o755)
	}
	if err == nil {
		err = writeRandom(filepath.Join(dir, LargeName), m.Large, random)
	}
	for i := 0; i < m.WithFiles*smallFiles && err == nil; i++ {
		err = writeRandom(filepath.Join(dir, folderOf(i/smallFiles), fmt.Sprint("f", i%smallFiles)), smallSize, random)
	}
	return err
}

func writeRandom(path string, size int64, random io.Reader) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	// Without the wrapper, the file would copy in pieces of its own choice.
	_, err = io.CopyBuffer(struct{ io.Writer }{f}, io.LimitReader(random, size), make([]byte, min(size, 1<<20)))
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	return err
}
