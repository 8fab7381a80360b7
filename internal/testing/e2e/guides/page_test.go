package guides

import (
	"reflect"
	"strings"
	"testing"
)

var samplePage = strings.ReplaceAll(`Run 'cfs sync' or 'cfs status'.
'''
# a remark
desk$  cfs mount a \
  b
cfs lka
'''
  '''console
  $ cfs status
  all is well
  '''
'''text
cfs is no command here, and this is [no link](nowhere.md)
'''
## The host’s 'lka --list', read
See [the other page](other.md#top).
`, "'", "`")

func TestPageIsSortedIntoCommandsSamplesMentionsAndLinks(t *testing.T) {
	want := Page{
		Name: "p",
		Commands: []Command{
			{Line: 4, Block: 2, Prompt: "desk", Text: "cfs mount a b"},
			{Line: 6, Block: 2, Text: "cfs lka"},
			{Line: 9, Block: 8, Text: "cfs status", Output: []string{"all is well"}},
		},
		Samples:  []string{"cfs is no command here, and this is [no link](nowhere.md)\n"},
		Mentions: []Command{{Line: 1, Text: "cfs sync"}, {Line: 1, Text: "cfs status"}, {Line: 15, Text: "lka --list"}},
		Links:    []string{"other.md#top"},
		Anchors:  []string{"the-hosts-lka---list-read"},
	}
	if got, err := parse("p", samplePage); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v and error %v, want %+v", got, err, want)
	}
	if _, err := parse("p", samplePage+"```\ncfs sync\n"); err == nil {
		t.Error("a block with no end was accepted")
	}
}

func FuzzPage(f *testing.F) {
	f.Add(samplePage)
	f.Fuzz(func(t *testing.T, text string) {
		page, _ := parse("p", text)
		for _, c := range page.Commands {
			if c.Line <= c.Block || c.Line > strings.Count(text, "\n") {
				t.Errorf("%+v lies in no block", c)
			}
		}
	})
}
