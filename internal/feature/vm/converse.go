package vm

import (
	"bytes"
	"context"
	"io"
	"time"
)

const (
	leaveKey = ']' & 0x1f
	// lastSilence ends a console whose input has ended.
	lastSilence = 2 * time.Second
)

// Converse joins in and out to a console's port, until the guest stops or ctx ends. If a person is typing, it also
// ends at Ctrl-]. Otherwise it ends once in has ended and the guest has fallen silent.
func Converse(ctx context.Context, port io.ReadWriter, in io.Reader, out io.Writer, typed bool) error {
	inputEnded, heard, closed := make(chan struct{}), make(chan struct{}, 1), make(chan error, 1)
	go func() {
		defer close(inputEnded)
		sendInput(port, in, typed)
	}()
	go func() { closed <- showOutput(out, port, heard) }()
	var silence <-chan time.Time
	for ended := (<-chan struct{})(inputEnded); ; {
		select {
		case <-ctx.Done():
			return nil
		case err := <-closed:
			return err
		case <-silence:
			return nil
		case <-ended:
			if ended = nil; typed {
				return nil
			}
		case <-heard:
		}
		if ended == nil {
			silence = time.After(lastSilence)
		}
	}
}

func sendInput(port io.Writer, in io.Reader, typed bool) {
	for buffer := make([]byte, 4096); ; {
		n, err := in.Read(buffer)
		keys, leaves := buffer[:n], false
		if typed {
			keys, _, leaves = bytes.Cut(keys, []byte{leaveKey})
		}
		if _, sendErr := port.Write(keys); leaves || err != nil || sendErr != nil {
			return
		}
	}
}

// showOutput fails only if out does: the port ends when the guest stops.
func showOutput(out io.Writer, port io.Reader, heard chan<- struct{}) error {
	for buffer := make([]byte, 32<<10); ; {
		n, ended := port.Read(buffer)
		if _, err := out.Write(buffer[:n]); err != nil || ended != nil {
			return err
		}
		select {
		case heard <- struct{}{}:
		default:
		}
	}
}
