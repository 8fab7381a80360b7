package filler

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/klauspost/compress/zstd"
)

func content(seed uint64, name string, size int) []byte {
	p := make([]byte, size)
	New(seed, name).Fill(p)
	return p
}

func TestContentCompressesLikeSourceCode(t *testing.T) {
	var files []byte
	for i := range 50 {
		files = append(files, content(1, fmt.Sprint(i), 20_000)...)
	}
	encoder, _ := zstd.NewWriter(nil)
	if ratio := float64(len(files)) / float64(len(encoder.EncodeAll(files, nil))); ratio < 3.3 || ratio > 4.7 {
		t.Errorf("it compresses %.2f times, and Linux's source about 4", ratio)
	}
}

func TestContentDependsOnSeedAndNameAlone(t *testing.T) {
	for _, size := range []int{6, 40, 5000} {
		a := content(1, "a", size)
		if !bytes.Equal(a, content(1, "a", size)) || bytes.Equal(a, content(2, "a", size)) || bytes.Equal(a, content(1, "b", size)) || bytes.Contains(a, []byte{0}) {
			t.Errorf("%d bytes: %q", size, a)
		}
	}
}
