package guides

import (
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// resolve returns the file that a link of the page leads to, from the top of the module, and the heading in it.
func resolve(page Page, link string) (file, anchor string) {
	file, anchor, _ = strings.Cut(link, "#")
	if file == "" {
		return page.Name, anchor
	}
	return path.Join(path.Dir(page.Name), file), anchor
}

func TestEveryLinkLeadsToAFileAndAHeading(t *testing.T) {
	pages, err := Read(top)
	cfstest.Check(t, err)
	anchors := map[string][]string{}
	for _, page := range pages {
		anchors[page.Name] = page.Anchors
	}
	for _, page := range pages {
		for _, link := range page.Links {
			if strings.Contains(link, "://") {
				continue
			}
			file, anchor := resolve(page, link)
			if _, err := os.Stat(path.Join(top, file)); err != nil {
				t.Errorf("%s links to %s, but there is no %s", page.Name, link, file)
			} else if anchor != "" && !slices.Contains(anchors[file], anchor) {
				t.Errorf("%s links to %s, but the headings there are %v", page.Name, link, anchors[file])
			}
		}
	}
}

func TestIndexListsEveryPage(t *testing.T) {
	const index = "docs/README.md"
	pages, err := Read(top)
	cfstest.Check(t, err)
	listed := map[string]bool{"README.md": true, index: true}
	for _, page := range pages {
		if page.Name != index {
			continue
		}
		for _, link := range page.Links {
			file, _ := resolve(page, link)
			listed[file] = true
		}
	}
	for _, page := range pages {
		if !listed[page.Name] {
			t.Errorf("%s does not link to %s", index, page.Name)
		}
	}
}
