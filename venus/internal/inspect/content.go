package inspect

import (
	"iter"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus/internal/draft"
	"github.com/caravanfs/caravanfs/venus/internal/inspect/archive"
)

// fileContent is a version of a file as an archive.Content: what was last saved, under the writes of a draft if there is one.
type fileContent struct {
	file content.Ref
	// draft may be nil.
	draft  *draft.Version
	source draft.Source
	// last is the chunk that was read last, and chunk its bytes.
	last  content.Ref
	chunk []byte
}

func (c *fileContent) Size() int64 {
	if c.draft != nil {
		return c.draft.Size()
	}
	return c.file.Size
}

func (c *fileContent) parts() iter.Seq[draft.Range] {
	if c.draft != nil {
		return c.draft.Ranges(0)
	}
	return slices.Values([]draft.Range{{Length: c.file.Size, File: c.file}})
}

// Ranges loads every block, since an archive cannot take back a header.
func (c *fileContent) Ranges() (data, missing []archive.Range) {
	for part := range c.parts() {
		if part.Written {
			data = append(data, archive.Range{Offset: part.Offset, Length: part.Length})
			continue
		}
		load, until := c.loader(part.File), part.From+part.Length
		content.Within(part.File, part.From, until, load, func(p content.Piece) bool {
			start := max(p.Offset, part.From)
			r := archive.Range{Offset: part.Offset + start - part.From, Length: min(p.End(), until) - start}
			_, err := load(p)
			if err != nil {
				missing = append(missing, r)
			} else if !p.IsRecipe() {
				data = append(data, r)
			}
			return err == nil
		})
	}
	return data, missing
}

// loader keeps the last chunk, which is read in many small steps.
func (c *fileContent) loader(file content.Ref) content.Loader {
	load := c.source(file)
	return func(p content.Piece) ([]byte, error) {
		if p.Ref == c.last {
			return c.chunk, nil
		}
		block, err := load(p)
		if err == nil && !p.IsRecipe() {
			c.last, c.chunk = p.Ref, block
		}
		return block, err
	}
}

func (c *fileContent) ReadAt(p []byte, offset int64) (int, error) {
	if c.draft != nil {
		return c.draft.ReadAt(p, offset, c.loader)
	}
	return len(p), content.ReadAt(c.file, p, offset, c.loader(c.file))
}
