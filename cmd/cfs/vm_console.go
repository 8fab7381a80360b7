//go:build linux

package main

import (
	"bytes"
	"context"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/caravanfs/caravanfs/internal/feature/vm"
)

const (
	leaveKey = ']' & 0x1f
	// lastSilence ends a console whose input has ended.
	lastSilence = 2 * time.Second
)

func vmConsoleCommand() *cobra.Command {
	return onVM(&cobra.Command{
		Use:   "console DIR",
		Short: "Use the serial console of a VM that runs on this host",
		Long: `Use the serial console of a VM that runs on this host. Ctrl-] leaves it running.

With input from a pipe, it ends when that has ended and the guest has been silent for 2 s.`,
		Example: "  echo uptime | cfs vm console ~/work/dev",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, v *vm.VM, _ []string) error {
		port, err := v.Console()
		if err != nil {
			return err
		}
		defer func() { _ = port.Close() }()
		// A console must not keep the mount busy after its guest.
		v.Close()
		keyboard := int(os.Stdin.Fd())
		typed := term.IsTerminal(keyboard)
		if typed {
			cmd.PrintErrln("Connected. Enter shows a prompt, and Ctrl-] leaves.")
			before, err := term.MakeRaw(keyboard)
			if err != nil {
				return err
			}
			defer cmd.PrintErrln("\nThe console is closed; cfs vm list shows whether the guest still runs.")
			defer func() { _ = term.Restore(keyboard, before) }()
		}
		return converse(cmd.Context(), port, os.Stdin, t.out, typed)
	})
}

func converse(ctx context.Context, port io.ReadWriter, in io.Reader, out io.Writer, typed bool) error {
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
