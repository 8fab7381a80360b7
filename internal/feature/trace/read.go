package trace

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// ReadAll reads a trace in the project's own format.
func ReadAll(r io.Reader, visit Visit) error {
	open, started := OpenSet{}, false
	return Lines(r, func(number int, line string) error {
		op := Op{Line: number}
		words, err := Words(line, true)
		if err == nil && !started {
			if err, started = checkHeader(words), true; err == nil {
				return nil
			}
		}
		if err == nil {
			err = op.parse(words)
		}
		if err == nil {
			err = open.Follow(&op)
		}
		if err != nil {
			return BadLine(number, err)
		}
		return visit(&op)
	})
}

func checkHeader(words []string) error {
	if len(words) >= 2 && words[0] == Magic {
		if n, _ := strconv.Atoi(words[1]); n > version {
			return fmt.Errorf("the trace is from a newer version (%d); upgrade cfs, or record it again", n)
		} else if n == version && len(words) == 2 {
			return nil
		}
	}
	return fmt.Errorf("a trace must start with %q", strings.TrimSpace(Header))
}

func (op *Op) parse(words []string) (err error) {
	if words[0] == Magic {
		return errors.New("a second trace starts here; keep each in a file of its own")
	} else if len(words) < 2 {
		return errors.New("the form is SECONDS OPERATION … = RESULT")
	}
	if op.At, err = ParseSeconds(words[0]); err != nil {
		return err
	}
	op.Kind, words = Kind(words[1]), words[2:]
	form, known := fields[op.Kind]
	if !known {
		return fmt.Errorf("%s is not an operation", Excerpt(string(op.Kind)))
	}
	if len(words) < len(form)+2 || words[len(form)] != "=" {
		return fmt.Errorf("the form is SECONDS %s %s = RESULT", op.Kind, strings.Trim(fmt.Sprint(form), "[]"))
	}
	for i, f := range form {
		if err := op.parseField(f, words[i]); err != nil {
			return err
		}
	}
	if op.Result, err = parseResult(words[len(form)+1:]); err != nil {
		return err
	}
	return op.Check()
}

// Check refuses an operation that Linux could not have done, or that a replay may not.
func (op *Op) Check() error {
	switch xattr := op.Kind == GetXattr || op.Kind == SetXattr || op.Kind == RemoveXattr; {
	case op.Kind == Write && op.Length > MaxWrite:
		return errors.New("one write moves at most 2 GiB; split it")
	case xattr && !strings.HasPrefix(op.Text, XattrPrefix):
		return fmt.Errorf("the attribute %s does not start with %q", Excerpt(op.Text), XattrPrefix)
	case xattr && max(op.Length, op.Result.Size) > MaxXattr:
		return errors.New("an attribute holds at most 64 KiB")
	}
	return nil
}

func (op *Op) parseField(f field, word string) (err error) {
	switch {
	case f == pathField, f == subjectField && word[0] == '"':
		op.Path, err = parsePath(word)
	case f == fileField, f == subjectField:
		op.File, err = parseDescriptor(word)
	case f == toField:
		op.To, err = parsePath(word)
	case f == toFileField:
		op.ToFile, err = parseDescriptor(word)
	case f == textField:
		op.Text, err = unquote(word)
	case f == flagsField:
		op.Flags, err = parseFlags(word)
	case f == modeField:
		mode, err := strconv.ParseUint(word, 8, 12)
		if op.Mode = uint32(mode); err != nil {
			return fmt.Errorf("%s is not a mode such as 644", Excerpt(word))
		}
	default:
		*op.number(f), err = ParseSize(word)
	}
	return err
}

func unquote(word string) (string, error) {
	// Unquote would replace such bytes, and so name another file.
	if !utf8.ValidString(word) {
		return "", fmt.Errorf(`%s is not UTF-8; save the trace as UTF-8, or write bytes as \xNN`, Excerpt(word))
	}
	text, err := strconv.Unquote(word)
	if err != nil || word[0] != '"' || text == "" || strings.Contains(text, "\x00") {
		return "", fmt.Errorf(`%s is not a name in plain double quotes, with \\ for a backslash`, Excerpt(word))
	}
	return text, nil
}

func parsePath(word string) (string, error) {
	text, err := unquote(word)
	if err != nil {
		return "", err
	}
	return CleanPath(text)
}

func parseDescriptor(word string) (Descriptor, error) {
	n, err := strconv.ParseUint(word, 10, 64)
	if err != nil || n == 0 {
		return 0, fmt.Errorf("%s is not an open file's number, which starts at 1", Excerpt(word))
	}
	return Descriptor(n), nil
}

func parseFlags(word string) (flags Flags, err error) {
	if word == "-" {
		return 0, nil
	}
	for name := range strings.SplitSeq(word, ",") {
		bit := slices.Index(flagNames, name)
		if bit < 0 {
			return 0, fmt.Errorf("%s is not a flag; use - or some of %s", Excerpt(name), strings.Join(flagNames, ","))
		}
		flags |= 1 << bit
	}
	return flags, nil
}

func parseResult(words []string) (r Result, err error) {
	whole := strings.Join(words, " ")
	if t := Type(words[0]); t == File || t == Folder || t == Symbolic || t == Special {
		r.Type, words = t, words[1:]
	}
	switch {
	case len(words) == 0, whole == "ok":
	case whole == "?":
		r.Unknown = true
	case Errno(whole) != 0:
		r.Errno = Errno(whole)
	case whole[0] == '"':
		r.Target, err = unquote(whole)
	case len(words) == 1 && words[0][0] >= '0' && words[0][0] <= '9':
		r.Sized = true
		r.Size, err = ParseSize(words[0])
	default:
		err = fmt.Errorf("%s is not a result such as ok, 4096, file 4096 or ENOENT", Excerpt(whole))
	}
	return r, err
}

// An OpenSet holds the files that a trace has open.
type OpenSet map[Descriptor]bool

// Follow takes the next operation, and fails if that uses a file that is not open.
func (s OpenSet) Follow(op *Op) error {
	if op.Kind == Open {
		if !op.Result.Failed() {
			s[op.File] = true
		}
		return nil
	}
	for _, file := range [...]Descriptor{op.File, op.ToFile} {
		if file != 0 && !s[file] {
			return fmt.Errorf("file %d is not open here; keep the line that opens it, or remove this one", file)
		}
	}
	if op.Kind == Close {
		delete(s, op.File)
	}
	return nil
}
