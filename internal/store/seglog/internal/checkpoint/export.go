package checkpoint

import (
	"errors"
	"math/rand/v2"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
)

// Export returns a checkpoint file for a copy of the log that has no summaries and no index.
func (f *Files) Export(t *Table) []byte {
	copied := &Table{Position: t.Position, Token: Token(rand.Uint64() | 1), segments: map[uint64]*entry{}, saves: 1}
	for id, e := range t.segments {
		bare := *e
		bare.Size, bare.changed = e.End, 1
		copied.segments[id] = &bare
	}
	data, _ := appendFrame(format.Preamble(f.Log), copied, 0, uint32(f.Log))
	return data
}

// Import durably writes what Export returned to both files.
func Import(d disk.Disk, data []byte) error {
	f := &Files{disk: d}
	for i := range names {
		if err := f.withFile(d.Create, i, func(file disk.File) error {
			_, err := file.WriteAt(data, 0)
			return errors.Join(err, file.Sync())
		}); err != nil {
			return err
		}
	}
	return d.Sync()
}
