package hoarding

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/caravanfs/caravanfs/internal/sys/textfile"
)

// A Verb is what a line asks for.
type Verb string

// The verbs.
const (
	Add    Verb = "add"
	Delete Verb = "delete"
	Clear  Verb = "clear"
	List   Verb = "list"
	Walk   Verb = "walk"
	Verify Verb = "verify"
)

// Coda's "on" and "off" switch its periodic walks, which have no counterpart.
var verbs = map[string]Verb{
	"add": Add, "a": Add, "delete": Delete, "d": Delete, "clear": Clear,
	"list": List, "walk": Walk, "verify": Verify, "on": "", "off": "",
}

// A Command is one line of a profile.
type Command struct {
	Line int
	Verb Verb
	Path string
	// Priority is zero if the line gives none.
	Priority int
	// Children and Descendants are Coda's c and d, with or without their plus.
	Children, Descendants bool
}

var (
	// attributes is Coda's PRIORITY:SCOPE, either of which may be left out.
	attributes = regexp.MustCompile(`^(?i)(?:(\d{1,9})|([cd])\+?|(\d{1,9}):([cd])\+?|([cd])\+?:(\d{1,9}))$`)
	// almostAttributes catches a slip in them, which would otherwise become part of the path.
	almostAttributes = regexp.MustCompile(`^(?i)([-+]?[\d.,]*:[^/]*|[-+]?[\d.,]+[a-z]?\+?|[a-z]\+.*)$`)
	comment          = regexp.MustCompile(`(?s)(^|[ \t\x{a0}])#.*`)
)

// Parse reads a profile. It fails, naming the line, on the first that it cannot understand.
func Parse(data []byte) ([]Command, error) {
	lines, err := textfile.Lines(data)
	if err != nil {
		return nil, err
	}
	var commands []Command
	for i, line := range lines {
		c, err := parseLine(line)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		if c.Line = i + 1; c.Verb != "" {
			commands = append(commands, c)
		}
	}
	return commands, nil
}

const blanks = " \t\u00a0"

func cutWord(text string) (word, rest string) {
	if end := strings.IndexAny(text, blanks); end >= 0 {
		return text[:end], strings.TrimLeft(text[end:], blanks)
	}
	return text, ""
}

func uncommented(text string) string { return strings.Trim(comment.ReplaceAllString(text, ""), blanks) }

func parseLine(line string) (c Command, err error) {
	if uncommented(line) == "" {
		return c, nil
	}
	word, rest := cutWord(line)
	verb, known := verbs[strings.ToLower(word)]
	if c.Verb = verb; !known {
		return c, fmt.Errorf("%.40q is not a command; write add PATH [PRIORITY:d+], delete PATH, clear, list, walk or verify", word)
	} else if verb != Add && verb != Delete {
		return c, nil
	}
	var last string
	if c.Path, last, err = splitPath(rest, verb == Add); err != nil {
		return c, err
	}
	if c.Path == "" || strings.Contains(c.Path, "\x00") {
		return c, errors.New("a path is missing")
	} else if last == "" {
		return c, nil
	}
	m := attributes.FindStringSubmatch(last)
	if m == nil || verb == Delete {
		return c, fmt.Errorf("%.40q is not understood; write a priority and a scope such as 600:d+, or quote the path", last)
	}
	scope, priority := strings.ToLower(m[2]+m[4]+m[5]), m[1]+m[3]+m[6]
	c.Children, c.Descendants = scope == "c", scope == "d"
	if c.Priority, _ = strconv.Atoi(priority); priority != "" && c.Priority == 0 {
		return c, errors.New("a priority starts at 1")
	}
	return c, nil
}

// splitPath takes a path, quoted or not, and what follows it.
func splitPath(text string, mayHaveAttributes bool) (path, rest string, err error) {
	for opening, closing := range map[string]string{`"`: `"`, `'`: `'`, "“": "”", "‘": "’"} {
		if inner, ok := strings.CutPrefix(text, opening); ok {
			if path, rest, ok = strings.Cut(inner, closing); !ok {
				return "", "", errors.New("a quotation mark is not closed")
			}
			return path, uncommented(rest), nil
		}
	}
	// An escaped space separates nothing. No line holds a newline, so one can stand in for it.
	path = uncommented(strings.ReplaceAll(text, `\ `, "\n"))
	words := strings.FieldsFunc(path, func(r rune) bool { return strings.ContainsRune(blanks, r) })
	if last := len(words) - 1; last > 0 && mayHaveAttributes {
		if attributes.MatchString(words[last]) || almostAttributes.MatchString(words[last]) {
			path, rest = strings.TrimRight(strings.TrimSuffix(path, words[last]), blanks), words[last]
		}
		if last > 1 && rest != "" && almostAttributes.MatchString(words[last-1]) {
			return "", "", errors.New("the path and its attributes cannot be told apart; quote the path, and write them as 600:d+")
		}
	}
	return strings.ReplaceAll(path, "\n", " "), rest, nil
}
