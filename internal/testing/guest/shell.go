package guest

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

// A Shell is the guest's, reached through cfs vm console. It is for one goroutine.
type Shell struct {
	console *rig.Process
	input   io.WriteCloser

	mu     sync.Mutex
	output bytes.Buffer
}

// Attach opens the console of the VM in dir, which must be running.
func Attach(host *rig.Host, dir string) (s *Shell, err error) {
	s = new(Shell)
	cmd := host.Command("cfs", "vm", "console", dir)
	cmd.Stdout = screen{s}
	if s.input, err = cmd.StdinPipe(); err != nil {
		return nil, err
	}
	s.console, err = host.Spawn(cmd)
	return s, err
}

type screen struct{ *Shell }

func (s screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.output.Write(p)
}

func (s *Shell) shown() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.ReplaceAll(s.output.String(), "\r", "")
}

// Close leaves the guest running.
func (s *Shell) Close() { s.console.Kill() }

// AwaitBoot returns once a guest that is booting shows its prompt. What is typed earlier is lost.
func (s *Shell) AwaitBoot(ctx context.Context) error {
	_, err := s.await(ctx, "built-in shell")
	return err
}

// Type sends one line, and does not wait.
func (s *Shell) Type(line string) error {
	s.mu.Lock()
	s.output.Reset()
	s.mu.Unlock()
	_, err := io.WriteString(s.input, line+"\n")
	return err
}

// Run runs lines of commands in the shell itself, and returns what they print.
func (s *Shell) Run(ctx context.Context, lines ...string) (string, error) {
	printed := make([]string, len(lines))
	for i, line := range lines {
		var err error
		if printed[i], err = s.runLine(ctx, line); err != nil {
			return "", err
		}
	}
	return strings.Join(printed, "\n"), nil
}

func (s *Shell) runLine(ctx context.Context, line string) (string, error) {
	// The quotes keep the line's echo from looking like its output.
	mark := rand.Text()[:6]
	if err := s.Type(fmt.Sprintf("echo %s''[; %s; echo %[1]s'']$?.", mark, line)); err != nil {
		return "", err
	}
	shown, err := s.await(ctx, mark+"]")
	if err != nil {
		return "", err
	}
	_, shown, _ = strings.Cut(shown, mark+"[\n")
	printed, status, _ := strings.Cut(shown, mark+"]")
	if !strings.HasPrefix(status, "0") {
		return printed, fmt.Errorf("in the guest, %s failed: %s", line, printed)
	}
	return strings.TrimSuffix(printed, "\n"), nil
}

// await returns all that is shown, once that has text and something after it.
func (s *Shell) await(ctx context.Context, text string) (string, error) {
	for ; ; time.Sleep(2 * time.Millisecond) {
		running, shown := s.console.Running(), s.shown()
		if _, after, _ := strings.Cut(shown, text); after != "" {
			return shown, nil
		} else if !running || ctx.Err() != nil {
			return "", fmt.Errorf("the guest has not answered: it shows %q, and its console says %q", shown, s.console.Log())
		}
	}
}
