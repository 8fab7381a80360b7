package sets

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
)

// schema has batches of rows, each of which knows its size. The index gives integrity_check something to compare.
const schema = `CREATE TABLE rows(batch TEXT, size INT, tag INT, body BLOB); CREATE INDEX tags ON rows(tag, batch);`

// insert returns the statements that add a batch, and change some older rows in place.
func insert(batch string, size int) string {
	return fmt.Sprintf(`INSERT INTO rows SELECT '%s', %d, random(), randomblob(700) FROM generate_series(1, %[2]d); `+
		`UPDATE rows SET tag = random() WHERE rowid IN (SELECT rowid FROM rows ORDER BY tag LIMIT 1 + %[2]d / 10);`, batch, size)
}

func transaction(batch string, size int) string {
	return "BEGIN IMMEDIATE; " + insert(batch, size) + " COMMIT;"
}

// A connection is a running sqlite3. Like an application, it goes on after an error.
type connection struct {
	cmd *exec.Cmd
	in  io.WriteCloser
	out *bufio.Scanner
}

func (h *host) start(database string, flags ...string) (*connection, error) {
	c := &connection{cmd: h.Command("sqlite3", append(flags, "-batch", "-cmd", ".timeout 200", h.Path(database))...)}
	in, errIn := c.cmd.StdinPipe()
	out, errOut := c.cmd.StdoutPipe()
	if err := errors.Join(errIn, errOut); err != nil {
		return nil, err
	}
	c.in, c.out, c.cmd.Stderr = in, bufio.NewScanner(out), c.cmd.Stdout
	return c, c.cmd.Start()
}

// connect opens a database with a page cache so small that a large batch spills into the file.
func (h *host) connect(database string, flags ...string) (*connection, error) {
	c, err := h.start(database, flags...)
	if err != nil {
		return nil, err
	}
	if _, err := c.do("PRAGMA cache_size = 10; PRAGMA synchronous = FULL;"); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

// do runs a line of statements, which ends at the first that fails, and returns what they print.
func (c *connection) do(statements string) (string, error) {
	const succeeded, ended = "succeeded", "ended"
	// If the program has gone, its output says why.
	_, _ = fmt.Fprintf(c.in, "%s SELECT '%s';\n.print %s\n", statements, succeeded, ended)
	var lines []string
	for c.out.Scan() && c.out.Text() != ended {
		lines = append(lines, c.out.Text())
	}
	out, ok := strings.CutSuffix(strings.Join(lines, "\n"), succeeded)
	if !ok {
		return "", fmt.Errorf("sqlite3: %s", out)
	}
	return strings.TrimSpace(out), nil
}

// close and kill do nothing to a connection that is nil or has ended.
func (c *connection) close() {
	if c != nil {
		_ = c.in.Close()
		_ = c.cmd.Wait()
	}
}

func (c *connection) kill() {
	if c != nil {
		_ = c.cmd.Process.Kill()
		c.close()
	}
}

// once runs statements on a connection of their own.
func (h *host) once(database, statements string, flags ...string) (string, error) {
	c, err := h.connect(database, flags...)
	if err != nil {
		return "", err
	}
	defer c.close()
	return c.do(statements)
}
