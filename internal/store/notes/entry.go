package notes

import (
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A message or a page ends at either of these, so that it always fits a call.
const (
	pageEntries = 4096
	pageBytes   = 1 << 20
)

// Top is where the note on the imported folder itself is kept. It sorts first.
var Top = volume.Link{Name: "top"}

// An Entry is a note under its name. To write one with no Note is to forget the name.
type Entry struct {
	Link volume.Link
	Note *Note
}

// weight is an upper bound on the length of the entry when packed.
func (e Entry) weight() int {
	const fixed, perXattr = 200, 20
	weight := fixed + len(e.Link.Name)
	if e.Note != nil {
		weight += len(e.Note.Target)
		for _, x := range e.Note.Xattrs {
			weight += perXattr + len(x.Name)
		}
	}
	return weight
}

// firstPage returns as many of the first entries as one message may hold.
func firstPage(entries []Entry) []Entry {
	size := 0
	for i, e := range entries {
		if i == pageEntries || size >= pageBytes {
			return entries[:i]
		}
		size += e.weight()
	}
	return entries
}

// EncodeEntries packs entries for a message.
func EncodeEntries(entries []Entry) []byte {
	var w wire.Writer
	for _, e := range entries {
		writeID(&w, e.Link.Dir)
		w.Text(e.Link.Name)
		var note []byte
		if e.Note != nil {
			note = e.Note.encode()
		}
		w.Bytes(note)
	}
	return w.Buf
}

// DecodeEntries reverses EncodeEntries. It lets no name through that could lead out of a folder.
func DecodeEntries(data []byte) ([]Entry, error) {
	var entries []Entry
	r := wire.NewReader(data)
	for r.More() && len(entries) < pageEntries {
		e := Entry{Link: volume.Link{Dir: readID(r), Name: r.Text(volume.MaxName)}}
		if volume.CheckName(e.Link.Name) != nil {
			return nil, wire.ErrMalformed
		}
		if packed := r.Bytes(len(data)); len(packed) > 0 {
			note, err := decodeNote(packed)
			if err != nil {
				return nil, err
			}
			e.Note = note
		}
		entries = append(entries, e)
	}
	return entries, r.Close()
}
