package index

import (
	"errors"
	"io"

	"github.com/caravanfs/caravanfs/index/internal/sumlist"
	"github.com/caravanfs/caravanfs/internal/core/content"
)

// readList keeps files whose hashes are of no use too: their paths still are.
func readList(in io.Reader, x *Index) error {
	err := sumlist.Read(in, func(line sumlist.Line) {
		e := Entry{Path: line.Path}
		switch {
		case len(line.Hash) == len(e.SHA1) && (line.Algorithm == "" || line.Algorithm == "SHA1"):
			e.SHA1 = content.SHA1(line.Hash)
		case len(line.Hash) == len(e.Digest) && (line.Algorithm == "" || line.Algorithm == "BLAKE3"):
			e.Digest = content.Digest(line.Hash)
		}
		x.entries.add(e)
	})
	if errors.Is(err, sumlist.ErrNoChecksums) {
		return ErrNotIndex
	}
	return err
}
