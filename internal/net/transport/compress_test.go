package transport

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"
)

func TestMessagesOfAnySizeSurviveCompression(t *testing.T) {
	for _, size := range []int{0, 1, brief - 1, brief, 9 * brief} {
		var packed bytes.Buffer
		message := bytes.Repeat([]byte("a name "), size)[:size]
		w, err := compressor{}.Compress(&packed)
		for part := range slices.Chunk(message, 100) {
			_, errWrite := w.Write(part)
			err = errors.Join(err, errWrite)
		}
		err = errors.Join(err, w.Close())
		r, errOpen := compressor{}.Decompress(&packed)
		if got, errRead := io.ReadAll(r); errors.Join(err, errOpen, errRead) != nil || !bytes.Equal(got, message) {
			t.Errorf("%d bytes: got %d, and %v", size, len(got), errors.Join(err, errOpen, errRead))
		}
	}
}
