package strace

import (
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// A call is one system call, as strace printed it.
type call struct {
	firstLine, line int
	// pid is zero while strace follows only one process.
	pid        int
	at         time.Duration
	name       string
	arguments  string
	unfinished bool
	// returned is the word after "=", and errno the name after that.
	returned, errno string

	split []string
	// problem is the first argument that made no sense.
	problem error
}

// finish takes all that follows the opening parenthesis.
func (c *call) finish(rest string) error {
	// Results hold no " = " outside the path that -y adds, and arguments end with ")".
	for end := len(rest); ; {
		if end = strings.LastIndex(rest[:end], "= "); end < 0 {
			return errors.New("has no result")
		}
		before, ok := strings.CutSuffix(strings.TrimRight(rest[:end], " \t"), ")")
		if after := rest[end+2:]; ok && !inAnnotation(after) {
			c.arguments = before
			c.returned, after, _ = strings.Cut(after, " ")
			if c.returned, _, _ = strings.Cut(c.returned, "<"); c.returned == "-1" || c.returned == "?" {
				c.errno, _, _ = strings.Cut(after, " ")
			}
			if _, ok := c.value(); !ok && c.returned != "?" && c.errno == "" {
				return errors.New("has no result")
			}
			return nil
		}
	}
}

// inAnnotation reports whether s closes a "<" that came before it.
func inAnnotation(s string) bool {
	at := strings.IndexAny(s, "<>")
	return at >= 0 && s[at] == '>'
}

// value returns the result of a call that succeeded.
func (c *call) value() (int64, bool) {
	n, err := strconv.ParseUint(c.returned, 0, 64)
	return int64(n), err == nil
}

func (c *call) forks() bool {
	return c.name == "clone" || c.name == "clone3" || c.name == "fork" || c.name == "vfork"
}

// arg returns "" for an argument that is not there.
func (c *call) arg(i int) string {
	if c.split == nil {
		c.split = splitArguments(c.arguments)
	}
	if i < 0 || i >= len(c.split) {
		return ""
	}
	return c.split[i]
}

func splitArguments(s string) (args []string) {
	depth, start := 0, 0
	for i := 0; i < len(s); i++ {
		switch s[i] {
		case '"':
			i += max(0, trace.QuoteEnd(s[i:], true)-1)
		case '<':
			// In the path that -y adds, only < and > are escaped.
			if strings.HasPrefix(s[i:], "</") || strings.HasPrefix(s[i:], `<\x2f`) {
				i += max(0, strings.IndexByte(s[i:], '>'))
			}
		case '(', '[', '{':
			depth++
		case ')', ']', '}':
			depth--
		case ',':
			if depth == 0 {
				args, start = append(args, strings.TrimSpace(s[start:i])), i+1
			}
		}
	}
	return append(args, strings.TrimSpace(s[start:]))
}

func (c *call) complain(i int, want string) {
	if c.problem == nil {
		c.problem = fmt.Errorf("argument %d of %s is %s and not %s; run strace without -X raw or -e raw", i+1, c.name, trace.Excerpt(c.arg(i)), want)
	}
}

// number reads an argument such as 3, 0644, 3</a/file> or [4096] => [8192].
func (c *call) number(i int) int64 {
	word := strings.TrimPrefix(c.arg(i), "[")
	if end := strings.IndexAny(word, "<] "); end >= 0 {
		word = word[:end]
	}
	n, err := strconv.ParseInt(word, 0, 64)
	if errors.Is(err, strconv.ErrSyntax) {
		c.complain(i, "a number")
	}
	return n
}

// size is number within an Op's limits.
func (c *call) size(i int) int64 { return bounded(c.number(i)) }

func bounded(n int64) int64 { return min(max(n, 0), trace.MaxSize) }

// mode reads the permissions in an argument such as S_IFIFO|0644.
func (c *call) mode(i int) uint32 {
	word := c.arg(i)
	mode, _ := strconv.ParseUint(word[strings.LastIndexByte(word, '|')+1:], 8, 32)
	return uint32(mode) & 0o7777
}

// member returns the value of name=… in a structure.
func member(s, name string) string {
	_, value, _ := strings.Cut(s, name+"=")
	if end := strings.IndexAny(value, ",}"); end >= 0 {
		return value[:end]
	}
	return value
}

// text reads a string argument, unless strace has cut it short.
func text(arg string) (string, bool) {
	if arg == "" || arg[0] != '"' || trace.QuoteEnd(arg, true) != len(arg) {
		return "", false
	}
	return unescape(arg[1 : len(arg)-1]), true
}

// annotation returns the path that -y adds to a descriptor, or "".
func annotation(arg string) string {
	_, at, _ := strings.Cut(arg, "<")
	at, _, _ = strings.Cut(at, ">")
	if at = unescape(at); !path.IsAbs(at) {
		return ""
	}
	return path.Clean(at)
}

// unescape differs from Go's rules in that an octal escape may be short.
func unescape(s string) string {
	if !strings.Contains(s, `\`) {
		return s
	}
	var out []byte
	for i := 0; i < len(s); i++ {
		if s[i] != '\\' || i+1 == len(s) {
			out = append(out, s[i])
			continue
		}
		i++
		digits, base := s[i:min(len(s), i+3)], 8
		if s[i] == 'x' {
			digits, base = digits[1:], 16
		} else {
			digits = digits[:len(digits)-len(strings.TrimLeft(digits, "01234567"))]
		}
		if n, err := strconv.ParseUint(digits, base, 8); err == nil {
			if out, i = append(out, byte(n)), i+len(digits); base == 8 {
				i--
			}
		} else if at := strings.IndexByte("tnvfr", s[i]); at >= 0 {
			out = append(out, "\t\n\v\f\r"[at])
		} else {
			out = append(out, s[i])
		}
	}
	return string(out)
}
