package volume

import "github.com/caravanfs/caravanfs/internal/core/wire"

// EncodeIDs packs a list of ids.
func EncodeIDs(ids []ID) []byte {
	var (
		w    wire.Writer
		prev ID
	)
	for _, id := range ids {
		writeID(&w, id, prev)
		prev = id
	}
	return w.Buf
}

// DecodeIDs reverses EncodeIDs.
func DecodeIDs(data []byte) ([]ID, error) {
	var (
		ids  []ID
		prev ID
	)
	r := wire.NewReader(data)
	for r.More() && len(ids) < MaxNodesPerMessage {
		prev = readID(r, prev)
		ids = append(ids, prev)
	}
	return ids, r.Close()
}

// EncodeResults packs the outcomes of a run of operations.
func EncodeResults(results []Result) []byte {
	var (
		w    wire.Writer
		prev ID
	)
	for _, r := range results {
		writeID(&w, r.Op, prev)
		w.Uint(uint64(r.Outcome))
		prev = r.Op
	}
	return w.Buf
}

// DecodeResults reverses EncodeResults.
func DecodeResults(data []byte) ([]Result, error) {
	var (
		results []Result
		prev    ID
	)
	r := wire.NewReader(data)
	for r.More() && len(results) < MaxOpsPerMessage {
		prev = readID(r, prev)
		results = append(results, Result{prev, Outcome(r.UpTo(uint64(Refused)))})
	}
	return results, r.Close()
}

// Encode packs a position.
func (p Position) Encode() []byte {
	var w wire.Writer
	w.Uint(p.Seq)
	w.Fixed(p.Chain[:])
	return w.Buf
}

// DecodePosition reverses Position.Encode.
func DecodePosition(data []byte) (Position, error) {
	r := wire.NewReader(data)
	p := Position{Seq: r.Uint()}
	r.Fixed(p.Chain[:])
	return p, r.Close()
}

// Encode packs a note.
func (n Note) Encode() []byte {
	var w wire.Writer
	w.Text(n.User)
	w.Text(n.Host)
	writeTime(&w, n.Time, Time{})
	return w.Buf
}

// DecodeNote reverses Note.Encode.
func DecodeNote(data []byte) (Note, error) {
	r := wire.NewReader(data)
	n := Note{Author{r.Text(MaxUser), r.Text(MaxHost)}, readTime(r, Time{})}
	return n, r.Close()
}
