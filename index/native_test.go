package index

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

func TestEveryFlippedBitAndEveryCutIsNoticed(t *testing.T) {
	good := sampleBytes(t, Native)
	for i := range good {
		flipped := slices.Clone(good)
		flipped[i] ^= 1 << (i % 8)
		if _, err := Read(bytes.NewReader(flipped)); err == nil {
			t.Errorf("accepted a flip in byte %d", i)
		}
		if _, err := Read(bytes.NewReader(good[:i])); i >= len(nativeMagic) && !errors.Is(err, ErrDamaged) {
			t.Errorf("cut at %d: got %v", i, err)
		}
	}
	if _, err := Read(bytes.NewReader(append(good, 0))); !errors.Is(err, ErrDamaged) {
		t.Errorf("with a byte added: got %v", err)
	}
}

func TestNewerVersionIsRefusedByNumber(t *testing.T) {
	data := sampleBytes(t, Native)
	data[len(nativeMagic)] = 3
	if _, err := Read(bytes.NewReader(data)); !errors.Is(err, ErrNewer) || !strings.Contains(err.Error(), "(3)") {
		t.Errorf("got %v", err)
	}
}

func TestWellFormedIndexWithImpossibleEntriesIsRefused(t *testing.T) {
	for _, e := range []Entry{
		{Path: "../secret"}, {Path: "/etc/passwd"}, {Path: "a/../../b"}, {Path: "a\x00b"}, {Path: ""},
		{Path: "no chunks follow", Size: content.MaxSize},
	} {
		var data bytes.Buffer
		check(t, writeNative(&data, Header{}, []Entry{e}))
		if _, err := Read(&data); !errors.Is(err, ErrDamaged) {
			t.Errorf("%q: got %v", e.Path, err)
		}
	}
}

func TestReadErrorIsNotCalledDamage(t *testing.T) {
	for _, format := range []Format{Native, Coda} {
		data := sampleBytes(t, format)
		_, err := Read(io.MultiReader(bytes.NewReader(data[:len(data)-8]), iotest.ErrReader(syscall.EIO)))
		if !errors.Is(err, syscall.EIO) {
			t.Errorf("%s: got %v", format, err)
		}
	}
}
