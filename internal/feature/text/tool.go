package text

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
)

// A Tool is a user's command that merges files.
type Tool struct {
	// Command is for the shell, with the files' paths in $BASE, $CURRENT, $OTHER and $MERGED.
	// If it names none of those, it is given "$MERGED" "$BASE" "$OTHER".
	Command  string
	In       io.Reader
	Out, Err io.Writer
}

var (
	namesAFile = regexp.MustCompile(`\$\{?(BASE|CURRENT|OTHER|MERGED)\b`)
	// Tools choose a syntax by the extension. Nothing else of a name that anyone may have chosen reaches them.
	plainExtension = regexp.MustCompile(`\.[A-Za-z0-9]{1,16}$`)
	clashMarker    = regexp.MustCompile(`(?m)^<{7}( |\r?$)`)
	// untouched is the result's time until the tool saves it.
	untouched = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)
)

// Merge runs the tool on copies of the versions, and passes its result to accept. If anything
// fails after the tool has saved a result, that file stays, and the error names it.
func (t Tool) Merge(ctx context.Context, versions api.Versions, accept func(merged []byte) error) error {
	dir, err := os.MkdirTemp("", "cfs-merge-")
	if err != nil {
		return err
	}
	extension := plainExtension.FindString(versions.Path)
	result := filepath.Join(dir, "merged"+extension)
	cmd := t.command(ctx)
	for role, data := range map[string][]byte{
		"base": versions.Base, "current": versions.Current, "other": versions.Other, "merged": versions.Current,
	} {
		path := filepath.Join(dir, role+extension)
		cmd.Env = append(cmd.Env, strings.ToUpper(role)+"="+path)
		err = errors.Join(err, os.WriteFile(path, data, 0o600), os.Chtimes(path, untouched, untouched))
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}

	err = cmd.Run()
	info, _ := os.Stat(result)
	saved := info != nil && !info.ModTime().Equal(untouched)
	switch {
	case err != nil:
		err = fmt.Errorf("the tool failed (%w), so nothing is changed", err)
	case !saved:
		err = errors.New("the tool did not save $MERGED, so nothing is changed")
	case !info.Mode().IsRegular() || info.Size() > api.MostMerged:
		err = errors.New("the tool's result is too large, or is no file, so nothing is changed")
	default:
		err = acceptFile(result, versions, accept)
	}
	if err != nil && saved {
		return fmt.Errorf("%w; what the tool saved is in %s", err, result)
	}
	// The copies only take room.
	_ = os.RemoveAll(dir)
	return err
}

func (t Tool) command(ctx context.Context) *exec.Cmd {
	script := t.Command
	if !namesAFile.MatchString(script) {
		script += ` "$MERGED" "$BASE" "$OTHER"`
	}
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", script)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Environ(), t.In, t.Out, t.Err
	return cmd
}

func acceptFile(path string, versions api.Versions, accept func([]byte) error) error {
	merged, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if clashMarker.Match(merged) && !clashMarker.Match(versions.Current) && !clashMarker.Match(versions.Other) {
		return errors.New("the tool has left <<<<<<< in its result, so nothing is changed")
	}
	return accept(merged)
}
