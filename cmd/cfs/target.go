package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"sync"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
)

// A target is a command, with what its body needs while it runs. A command about a mount, a server,
// a VM or a trace has a type that embeds it, and that opens the thing around the body.
type target struct {
	*cobra.Command
	around func(body func() error) error
	asJSON bool

	ctx      context.Context
	args     []string
	out      io.Writer
	progress *cli.Progress
	// watching is a goroutine that updates the progress, if stopWatching is set.
	watching     sync.WaitGroup
	stopWatching func()
}

// anyTarget is a target, or a type that embeds one.
type anyTarget interface{ base() *target }

func (t *target) base() *target { return t }

func newTarget(cmd *cobra.Command) *target {
	return &target{Command: cmd, around: func(body func() error) error { return body() }}
}

func group(cmd *cobra.Command, children ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(children...)
	return cmd
}

// does gives the command its body, and returns it.
func (t *target) does(body func() error) *cobra.Command {
	t.RunE = func(cmd *cobra.Command, args []string) error {
		t.ctx, t.args = cmd.Context(), args
		t.out, t.progress = cmd.OutOrStdout(), cli.NewProgress(cmd.ErrOrStderr())
		defer t.endProgress()
		return t.around(body)
	}
	return t.Command
}

func (t *target) endProgress() {
	if t.stopWatching != nil {
		t.stopWatching()
		t.watching.Wait()
	}
	t.progress.Done()
}

func (t *target) offerJSON() {
	if t.Flags().Lookup("json") == nil {
		t.Flags().BoolVar(&t.asJSON, "json", false, "report as JSON")
	}
}

// reported has the types that each command prints as JSON, so that a test can hold their fields.
var reported = map[*cobra.Command][]reflect.Type{}

// reporter declares that a command reports a T, and returns the function that prints one: as JSON
// if that was asked for, and else through describe, which may be nil. That function takes the results
// of the work. It prints nothing after an error, unless the error is a shortfall.
func reporter[T any](of anyTarget, describe func(T)) func(T, error) error {
	t := of.base()
	t.offerJSON()
	reported[t.Command] = append(reported[t.Command], reflect.TypeFor[T]())
	return func(value T, err error) error {
		t.endProgress()
		_, isShortfall := errors.AsType[shortfall](err)
		switch {
		case err != nil && !isShortfall:
		case t.asJSON:
			encoder := json.NewEncoder(t.out)
			encoder.SetEscapeHTML(false)
			err = cmp.Or(err, encoder.Encode(value))
		case describe != nil:
			err = cmp.Or(err, t.write(func() { describe(value) }))
		}
		return err
	}
}

// reports gives the command a body that does some work and reports its result, and returns the command.
func reports[T any](t anyTarget, work func() (T, error), describe func(T)) *cobra.Command {
	report := reporter(t, describe)
	return t.base().does(func() error { return report(work()) })
}

// write sends all that describe prints in one write. That lets a failure be reported, and lets
// a reader such as grep -q stop early without ending this process.
func (t *target) write(describe func()) error {
	var text bytes.Buffer
	out := t.out
	t.out = &text
	describe()
	t.out = out
	_, err := text.WriteTo(out)
	return err
}

// A shortfall is the error of work that was done only in part. The command reports, and then fails.
type shortfall struct{ error }

func (s shortfall) Unwrap() error { return s.error }

func shortfallf(format string, a ...any) error { return shortfall{fmt.Errorf(format, a...)} }

// afterReport makes an error a shortfall, unless it is nil.
func afterReport(err error) error {
	if err == nil {
		return nil
	}
	return shortfall{err}
}

// about puts the name of a thing before an error, unless that is nil.
func about(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", name, err)
}
