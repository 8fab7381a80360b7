//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/trace/recorder"
)

func traceRecordCommand() *cobra.Command {
	var duration time.Duration
	t := aboutMount(&cobra.Command{
		Use:   "record FILE [-- COMMAND...]",
		Short: "Record a mount's operations, without content",
		Long: `Record a mount's operations, without content, into a new FILE.

It records all programs, until Ctrl-C or until COMMAND ends. Every open, listing
and change is seen. The kernel answers repeated stats and lookups by itself, and
reads are seen as it makes them: by pages, and ahead of the program.`,
		Example: `  cfs trace record build.trace -- make
  cfs trace record day.trace --mount ~/work --duration 8h`,
		Args: func(cmd *cobra.Command, args []string) error {
			if dash := cmd.ArgsLenAtDash(); len(args) == 1 || dash == 1 {
				return nil
			}
			return errors.New("one FILE comes before --")
		},
	})
	t.Flags().Var((*durationFlag)(&duration), "duration", "stop recording after `DURATION`, such as 30s or 8h")
	return reports(t, func() (r recording, err error) {
		name, command := t.args[0], t.args[1:]
		if name == "-" {
			return r, cli.Usagef("give a FILE other than -")
		}
		if len(command) > 0 {
			if _, err := exec.LookPath(command[0]); err != nil {
				return r, fmt.Errorf("%s: no such program; check its name and PATH", command[0])
			}
		}
		if err := t.find(); err != nil {
			return r, err
		}
		r = recording{File: name, Mount: t.mount.MountPoint()}
		err = r.run(t, command, duration)
		return r, err
	}, func(r recording) {
		t.printf("Recorded %s in %s to %s.\n", count(r.Operations, "operation"), latency(r.Seconds), r.File)
	})
}

type recording struct {
	File       string  `json:"file"`
	Mount      string  `json:"mount"`
	Operations int     `json:"operations"`
	Seconds    float64 `json:"seconds"`
}

func (r *recording) run(t *mountTarget, command []string, duration time.Duration) error {
	// A trace holds no content, but its names may be private.
	file, err := os.OpenFile(r.File, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists already; remove it, or choose another name", r.File)
	} else if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(t.ctx)
	defer stop()
	var began time.Time
	ran := make(chan error, 1)
	r.Operations, err = recorder.Trace(ctx, t.mount, file, func() {
		began = time.Now()
		if duration > 0 {
			time.AfterFunc(duration, stop)
		}
		if len(command) == 0 {
			t.warnf("Recording %s; Ctrl-C ends it.\n", r.Mount)
			close(ran)
			return
		}
		go func() {
			defer stop()
			ran <- t.runRecorded(command)
		}()
	})
	r.Seconds = time.Since(began).Seconds()
	if began.IsZero() {
		_, _ = file.Close(), os.Remove(r.File)
		return fmt.Errorf("%s: %w", r.Mount, err)
	}
	if err = cmp.Or(err, file.Close(), <-ran); err != nil {
		return fmt.Errorf("%w (%s keeps the %s so far)", err, r.File, count(r.Operations, "operation"))
	}
	return nil
}

// runRecorded lets the command finish whatever becomes of the recording.
func (t *target) runRecorded(command []string) error {
	child := exec.CommandContext(t.ctx, command[0], command[1:]...)
	child.Cancel = func() error { return child.Process.Signal(syscall.SIGTERM) }
	child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
	if t.asJSON {
		child.Stdout = os.Stderr
	}
	if err := child.Run(); err != nil && t.ctx.Err() == nil {
		return fmt.Errorf("%s: %w", command[0], err)
	}
	return nil
}
