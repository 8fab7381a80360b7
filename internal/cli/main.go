// Package cli holds what the commands share: how they exit, print errors and
// show progress, and the commands that more than one program offers.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// Usagef returns an error that makes Main exit as for wrong usage.
func Usagef(format string, a ...any) error { return usageError{fmt.Errorf(format, a...)} }

// Usage marks an error as one of wrong usage, unless it is nil.
func Usage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

// Main runs root and exits: 0 on success, 1 on failure and 2 on wrong usage.
// SIGINT or SIGTERM cancels the command's context, and a second one kills it.
func Main(root *cobra.Command) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, root))
}

func run(ctx context.Context, root *cobra.Command) int {
	root.SilenceErrors, root.SilenceUsage, root.Version = true, true, ThisBuild().Version
	started := false
	prepare(root, &started)
	refuseUnknownTopics(root)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	message, status := err.Error(), exitFailure
	_, isUsage := errors.AsType[usageError](err)
	switch {
	case isUsage || !started:
		// Cobra's errors have no type, but they all come before a command starts.
		status = exitUsage
		if !strings.Contains(message, "--help") {
			message += fmt.Sprintf("; see '%s --help'", cmd.CommandPath())
		}
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		message = "interrupted"
	}
	_, _ = fmt.Fprintf(root.ErrOrStderr(), "%s: %s\n", root.Name(), Safe(message))
	return status
}

// prepare makes every command note when it starts, and every group of commands
// refuse an unknown one, for which cobra would print help and succeed.
func prepare(cmd *cobra.Command, started *bool) {
	if !cmd.Runnable() && cmd.HasSubCommands() {
		cmd.Args = cobra.ArbitraryArgs
		cmd.RunE = runGroup
	}
	for _, hook := range []*func(*cobra.Command, []string) error{&cmd.PersistentPreRunE, &cmd.PreRunE, &cmd.RunE} {
		if inner := *hook; inner != nil {
			*hook = func(cmd *cobra.Command, args []string) error {
				err := inner(cmd, args)
				// Cobra checks required flags after the hooks that precede RunE.
				*started = err != nil || hook == &cmd.RunE
				return err
			}
		}
	}
	for _, child := range cmd.Commands() {
		prepare(child, started)
	}
}

// refuseUnknownTopics does the same for "help WORD".
func refuseUnknownTopics(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	if help, _, _ := root.Find([]string{"help"}); help != root {
		help.Args = func(_ *cobra.Command, topic []string) error {
			if group, rest, _ := root.Find(topic); group.HasSubCommands() && len(rest) > 0 {
				return runGroup(group, rest)
			}
			return nil
		}
	}
}

func runGroup(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cmd.Help()
	}
	cmd.SuggestionsMinimumDistance = 2
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return Usagef("unknown command %q (did you mean %q?)", args[0], near[0])
	}
	return Usagef("unknown command %q", args[0])
}
