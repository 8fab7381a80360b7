package braid

import (
	"encoding/binary"
	"errors"
	"io"
)

// largestFrame is about two packets, so that a lane with a small window holds up little of the stream.
const largestFrame = 2800

// A frame is a part of the stream. With no data it is a notice, whose number is that of the lanes which its sender wants.
type frame struct {
	number uint64
	data   []byte
}

// A frame's head has its number in six bytes, and the length of its data in two.
const headSize = 8

var errMalformed = errors.New("a lane of the connection has sent nonsense")

func (f frame) encode() []byte {
	head := f.number<<16 | uint64(len(f.data))
	return append(binary.BigEndian.AppendUint64(make([]byte, 0, headSize+len(f.data)), head), f.data...)
}

// readFrame returns io.EOF only between two frames.
func readFrame(r io.Reader) (frame, error) {
	var head [headSize]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return frame{}, err
	}
	number, size := binary.BigEndian.Uint64(head[:])>>16, binary.BigEndian.Uint16(head[headSize-2:])
	if size > largestFrame {
		return frame{}, errMalformed
	}
	f := frame{number, make([]byte, size)}
	_, err := io.ReadFull(r, f.data)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return f, err
}
