// Package text compares and merges versions of a file line by line, or has the user's tool do it.
// A line is any bytes up to and including a newline, so no encoding or line ending is ever changed.
// It knows nothing of mounts.
package text

import (
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/aymanbagabas/go-udiff"
	"github.com/sergi/go-diff/diffmatchpatch"
)

// searchTime bounds a comparison. After it the edits are still right, but larger than they need be.
const searchTime = 10 * time.Second

// IsBinary reports whether a version has a NUL byte, and so no lines to speak of. That includes UTF-16.
func IsBinary(version string) bool { return strings.Contains(version, "\x00") }

// Diff returns the changes from one version to another in the unified format, or nothing if there are none.
func Diff(fromLabel, toLabel, from, to string) (string, error) {
	changes, err := edits(from, to)
	if err != nil {
		return "", err
	}
	return udiff.ToUnified(fromLabel, toLabel, from, changes, udiff.DefaultContextLines)
}

// Merge applies to base the edits of both sides. It fails if two different ones overlap or touch.
func Merge(base, current, other string) (string, error) {
	ours, errOurs := edits(base, current)
	theirs, errTheirs := edits(base, other)
	if err := errors.Join(errOurs, errTheirs); err != nil {
		return "", err
	}
	// The library would join some overlapping edits, and two insertions at one place in an order of its own.
	if at, found := firstClash(ours, theirs); found {
		return "", fmt.Errorf("both sides have changed the text at line %d of the base", 1+strings.Count(base[:at], "\n"))
	}
	both, ok := udiff.Merge(ours, theirs)
	if !ok {
		return "", errors.New("the two sides' edits clash")
	}
	return udiff.Apply(base, both)
}

// firstClash returns the offset at which two ordered lists of edits first meet and differ.
func firstClash(a, b []udiff.Edit) (at int, found bool) {
	for len(a) > 0 && len(b) > 0 {
		switch {
		case a[0] == b[0]:
			a, b = a[1:], b[1:]
		case a[0].End < b[0].Start:
			a = a[1:]
		case b[0].End < a[0].Start:
			b = b[1:]
		default:
			return max(a[0].Start, b[0].Start), true
		}
	}
	return 0, false
}

// edits returns changes of whole lines, in order, with some unchanged line between any two.
// It does not use udiff.Lines, which gives up after a hundred changed lines.
func edits(from, to string) (changes []udiff.Edit, err error) {
	letters := alphabet{}
	search := diffmatchpatch.New()
	search.DiffTimeout = searchTime
	var inFrom, inTo int
	for _, run := range search.DiffMainRunes(letters.spell(from), letters.spell(to), false) {
		lines := utf8.RuneCountInString(run.Text)
		edit := udiff.Edit{Start: inFrom}
		if run.Type != diffmatchpatch.DiffInsert {
			inFrom += lengthOf(lines, from[inFrom:])
		}
		if run.Type != diffmatchpatch.DiffDelete {
			edit.New = to[inTo:][:lengthOf(lines, to[inTo:])]
			inTo += len(edit.New)
		}
		edit.End = inFrom
		switch last := len(changes) - 1; {
		case run.Type == diffmatchpatch.DiffEqual || lines == 0:
		case last >= 0 && changes[last].End == edit.Start:
			changes[last].End = edit.End
			changes[last].New += edit.New
		default:
			changes = append(changes, edit)
		}
	}
	// A merge rests on these, so they are proved. They are wrong if the alphabet has run out.
	if again, err := udiff.Apply(from, changes); err != nil || again != to {
		return nil, errors.New("the versions have too many different lines to compare")
	}
	return changes, nil
}

// lengthOf counts the bytes in the first lines of a text.
func lengthOf(lines int, text string) (length int) {
	for line := range strings.Lines(text) {
		if lines == 0 {
			break
		}
		length += len(line)
		lines--
	}
	return length
}

// An alphabet gives each different line a character, since the library compares those.
type alphabet map[string]rune

func (a alphabet) spell(text string) (word []rune) {
	// The characters from here on have no gap for surrogates.
	const first = 0xe000
	for line := range strings.Lines(text) {
		if a[line] == 0 {
			a[line] = rune(first + len(a))
		}
		word = append(word, a[line])
	}
	return word
}
