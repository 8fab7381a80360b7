package index

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"path"
	"path/filepath"

	"github.com/caravanfs/caravanfs/index/internal/cdb"
	"github.com/caravanfs/caravanfs/internal/core/content"
)

const (
	codaDefaultName = "index.lka"
	codaBanner      = "Coda LookAside Database, Version "
	codaVersion     = "1.1"
	// The banner is the first record's value, after two lengths and no key.
	codaBannerOffset = cdb.HeaderSize + 8
	codaSniffSize    = codaBannerOffset + len(codaBanner)
)

// looksLikeCoda takes either sign, so that damage to the other is called damage.
func looksLikeCoda(start []byte) bool {
	_, _, isCDB := cdb.Extent(start)
	return isCDB || len(start) == codaSniffSize && string(start[codaBannerOffset:]) == codaBanner
}

func readCoda(in io.Reader, x *Index) error {
	bannerSeen := false
	err := cdb.Read(in, func(key, value []byte) error {
		text, terminated := bytes.CutSuffix(value, []byte{0})
		if len(key) == 0 {
			bannerSeen = true
			return checkCodaBanner(text)
		}
		if len(key) != len(content.SHA1{}) || !terminated || len(text) == 0 || bytes.IndexByte(text, 0) >= 0 {
			return ErrDamaged
		}
		x.entries.add(Entry{Path: path.Clean(string(text)), SHA1: content.SHA1(key)})
		return nil
	})
	switch {
	case errors.Is(err, cdb.ErrMalformed):
		return ErrDamaged
	case err == nil && !bannerSeen:
		return ErrNotIndex
	}
	return cutShort(err)
}

func checkCodaBanner(banner []byte) error {
	version, ok := bytes.CutPrefix(banner, []byte(codaBanner))
	switch {
	case !ok || string(version) < codaVersion:
		return ErrDamaged
	case string(version) != codaVersion:
		return fmt.Errorf("%w (Coda's %.16q)", ErrNewer, version)
	}
	return nil
}

// writeCoda has no header to put the tree in, so every path leads there.
func writeCoda(out io.Writer, h Header, entries []Entry) error {
	tree := h.Tree
	if tree == "" {
		tree = filepath.ToSlash(h.AbsoluteTree)
	}
	return cdb.Write(out, func(yield func(key, value []byte) bool) {
		more := yield(nil, []byte(codaBanner+codaVersion+"\x00"))
		for i := 0; more && i < len(entries); i++ {
			more = yield(entries[i].SHA1[:], []byte(path.Join(tree, entries[i].Path)+"\x00"))
		}
	})
}
