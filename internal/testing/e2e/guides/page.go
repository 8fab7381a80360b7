// Package guides reads the commands out of the README and the manual. Its tests
// type them on machines made for each page, as the walks in testdata direct.
package guides

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A Page is one Markdown file.
type Page struct {
	// Name is its path from the top of the module.
	Name string
	// Commands are the lines of its blocks that have no language, or a shell's.
	Commands []Command
	// Samples are its other blocks.
	Samples []string
	// Mentions are the code spans in its prose and tables.
	Mentions []Command
	// Links are the targets of its links and images, as written.
	Links []string
	// Anchors are the names by which a link can point to its headings.
	Anchors []string
}

// A Command is what a page shows for typing.
type Command struct {
	// Line is its number in the page, and Block that of the line that opens its block.
	Line, Block int
	// Prompt is the name before the "$", if there is one.
	Prompt string
	Text   string
	// Output is what a console block shows after it.
	Output []string
}

// Read returns the pages of the module whose top is root.
func Read(root string) (pages []Page, _ error) {
	var names []string
	for _, pattern := range []string{"README.md", "CHANGELOG.md", "docs/*.md", "docs/*/*.md"} {
		found, err := fs.Glob(os.DirFS(root), pattern)
		if err != nil {
			return nil, err
		}
		names = append(names, found...)
	}
	for _, name := range names {
		text, err := os.ReadFile(filepath.Join(root, name))
		if err != nil {
			return nil, err
		}
		page, err := parse(name, string(text))
		if err != nil {
			return nil, err
		}
		pages = append(pages, page)
	}
	return pages, nil
}

var (
	fence    = regexp.MustCompile("^\\s*(?:```|~~~)\\s*(\\S*)")
	codeSpan = regexp.MustCompile("`([^`]+)`")
	link     = regexp.MustCompile(`\]\(([^)]*)\)`)
	heading  = regexp.MustCompile(`^#+ +(.*)`)
	unspelt  = regexp.MustCompile(`[^\pL\pN _-]`)
	prompted = regexp.MustCompile(`^([\w-]*)\$ +(.*)`)
)

func parse(name, text string) (Page, error) {
	page := Page{Name: name}
	lines := strings.Split(text, "\n")
	for i := 0; i < len(lines); i++ {
		opening := fence.FindStringSubmatch(lines[i])
		if opening == nil {
			page.readProse(i+1, lines[i])
			continue
		}
		length := slices.IndexFunc(lines[i+1:], fence.MatchString)
		if length < 0 {
			return page, fmt.Errorf("%s:%d: the block is never closed", name, i+1)
		}
		switch body := lines[i+1 : i+1+length]; opening[1] {
		case "", "sh", "bash", "shell", "console":
			page.Commands = append(page.Commands, commandsIn(body, i+1, opening[1] == "console")...)
		default:
			page.Samples = append(page.Samples, strings.Join(body, "\n")+"\n")
		}
		i += length + 1
	}
	return page, nil
}

// readProse notes what a line outside the blocks mentions, links to and names.
func (p *Page) readProse(number int, line string) {
	for _, span := range codeSpan.FindAllStringSubmatch(line, -1) {
		p.Mentions = append(p.Mentions, Command{Line: number, Text: span[1]})
	}
	for _, target := range link.FindAllStringSubmatch(codeSpan.ReplaceAllString(line, ""), -1) {
		p.Links = append(p.Links, target[1])
	}
	if title := heading.FindStringSubmatch(line); title != nil {
		// This is GitHub's rule.
		words := unspelt.ReplaceAllString(strings.ToLower(title[1]), "")
		p.Anchors = append(p.Anchors, strings.ReplaceAll(words, " ", "-"))
	}
}

func commandsIn(body []string, block int, hasOutput bool) (commands []Command) {
	for i, line := range body {
		c := Command{Line: block + 1 + i, Block: block, Text: strings.TrimSpace(line)}
		parts := prompted.FindStringSubmatch(c.Text)
		switch last := len(commands) - 1; {
		case last >= 0 && strings.HasSuffix(commands[last].Text, `\`):
			commands[last].Text = strings.TrimSuffix(commands[last].Text, `\`) + c.Text
		case c.Text == "" || c.Text[0] == '#':
		case parts != nil:
			c.Prompt, c.Text = parts[1], parts[2]
			commands = append(commands, c)
		case hasOutput && last >= 0:
			commands[last].Output = append(commands[last].Output, c.Text)
		default:
			commands = append(commands, c)
		}
	}
	return commands
}
