package backup

import (
	"crypto/ed25519"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A Backup is one state of a server.
type Backup struct {
	Number int       `json:"number"`
	Time   time.Time `json:"time"`
	// Records counts the small values, Blocks the blobs, and Bytes those blobs' sizes.
	Records int64 `json:"records"`
	Blocks  int64 `json:"blocks"`
	Bytes   int64 `json:"bytes"`
	// Complete says that no content was out of reach or damaged when it was taken. Folder.Backups
	// also clears it for a backup of which the folder has lost a block since.
	Complete bool `json:"complete"`

	pages []content.Ref
}

func (b *Backup) encode() []byte {
	w := wire.Writer{Buf: manifestMagic.preamble()}
	for _, n := range []int64{b.Time.UnixNano(), b.Records, b.Blocks, b.Bytes} {
		w.Int(n)
	}
	w.Bool(b.Complete)
	w.Fixed(encodePages(b.pages))
	return withSum(w.Buf)
}

func decodeManifest(data []byte) (*Backup, error) {
	data, err := withoutSum(data)
	if err == nil {
		data, err = manifestMagic.after(data)
	}
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(data)
	b := &Backup{Time: time.Unix(0, r.Int()), Records: r.Int(), Blocks: r.Int(), Bytes: r.Int(), Complete: r.Bool()}
	b.pages = readPages(r)
	return b, r.Close()
}

// encodePages packs the refs of pages.
func encodePages(pages []content.Ref) []byte {
	var w wire.Writer
	for _, ref := range pages {
		volume.WriteRef(&w, ref)
	}
	return w.Buf
}

func readPages(r *wire.Reader) (pages []content.Ref) {
	for r.More() {
		ref := volume.ReadRef(r)
		if pages = append(pages, ref); ref.IsHole() || ref.IsRecipe() {
			r.Fail()
		}
	}
	return pages
}

// encodeOwner makes the file that says whose backups a folder holds.
func encodeOwner(server ed25519.PublicKey) []byte {
	return withSum(append(folderMagic.preamble(), server...))
}

func decodeOwner(data []byte) (ed25519.PublicKey, error) {
	data, err := withoutSum(data)
	if err != nil {
		return nil, err
	}
	return folderMagic.after(data)
}
