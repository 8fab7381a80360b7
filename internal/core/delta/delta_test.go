package delta

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestDeltasRebuildTheTargetAndCostAboutTheEdits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		base := make([]byte, rapid.IntRange(0, 100_000).Draw(t, "size"))
		_, _ = rand.NewChaCha8([32]byte{rapid.Byte().Draw(t, "seed")}).Read(base)
		target, edits := bytes.Clone(base), rapid.IntRange(0, 5).Draw(t, "edits")
		for range edits {
			at := rapid.IntRange(0, len(target)).Draw(t, "at")
			end := min(len(target), at+rapid.IntRange(0, 3000).Draw(t, "cut"))
			target = slices.Replace(target, at, end, rapid.SliceOfN(rapid.Byte(), 0, 50).Draw(t, "insert")...)
		}
		blind, err := EncodeBlind(Sign(base), target)
		if err != nil {
			t.Fatal(err)
		}
		for perEdit, delta := range map[int][]byte{200: Encode(base, target), 1400: blind} {
			if got, err := Apply(base, delta, len(target)); err != nil || !bytes.Equal(got, target) {
				t.Fatalf("the target was not rebuilt: %v", err)
			}
			if len(delta) > (edits+1)*perEdit {
				t.Fatalf("%d edits took %d bytes", edits, len(delta))
			}
		}
	})
}

func FuzzApply(f *testing.F) {
	base := []byte("the quick brown fox jumps over the lazy dog")
	f.Add(base, Encode(base, base[4:]), uint16(len(base)-4))
	f.Fuzz(func(t *testing.T, base, delta []byte, size uint16) {
		if out, err := Apply(base, delta, int(size)); err == nil && len(out) != int(size) {
			t.Fatalf("got %d bytes, want %d", len(out), size)
		}
		if out, err := Apply(base, Encode(base, delta), len(delta)); err != nil || !bytes.Equal(out, delta) {
			t.Fatalf("no round trip: %v", err)
		}
	})
}

func FuzzEncodeBlind(f *testing.F) {
	text := bytes.Repeat([]byte("0123456789abcdefg"), 40)
	f.Add(Sign(text), text)
	f.Fuzz(func(t *testing.T, signature, target []byte) {
		if delta, err := EncodeBlind(signature, target); err == nil && len(delta) > 2*len(target)+16 {
			t.Fatalf("%d bytes became %d", len(target), len(delta))
		}
	})
}
