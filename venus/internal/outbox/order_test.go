package outbox

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A diary has what each path held after each of a program's steps. It knows nothing of the outbox.
type diary []map[string]string

func (d *diary) write(at, text string) {
	now := map[string]string{}
	if len(*d) > 0 {
		now = maps.Clone((*d)[len(*d)-1])
	}
	if now[at] = text; text == "" {
		delete(now, at)
	}
	*d = append(*d, now)
}

// checkMarkers takes each file that is shown for a marker. All in its folder and below must be as new as it is.
func (d diary) checkMarkers(shown map[string]string) error {
	for marker, text := range shown {
		since := d[slices.IndexFunc(d, func(state map[string]string) bool { return state[marker] == text }):]
		for _, data := range programsFiles {
			below := strings.HasPrefix("./"+data, strings.TrimSuffix("./"+path.Dir(marker), "/.")+"/")
			if below && !slices.ContainsFunc(since, func(state map[string]string) bool { return state[data] == shown[data] }) {
				return fmt.Errorf("%s is %.8q, but %s is %.8q, which is older", marker, text, data, shown[data])
			}
		}
	}
	return nil
}

// checkSet fails unless the set's files were once all as they are shown.
func (d diary) checkSet(shown map[string]string) error {
	if slices.ContainsFunc(append(d, nil), func(state map[string]string) bool {
		return !slices.ContainsFunc(programsFiles, func(at string) bool { return inSet(at) && state[at] != shown[at] })
	}) {
		return nil
	}
	return fmt.Errorf("the set never was as in %.8q", shown)
}

var orderSeeds = flag.Int("order-seeds", 60, "how many random programs to judge the order of")

var programsFiles = []string{"a", "b", "d/a", "d/b", "d/e/a", "f/a", "f/b", "d/set/a", "d/set/b", "d/set/c"}

func inSet(at string) bool { return path.Dir(at) == "d/set" }

// A program writes files on a host with a slow link and a home that is often full.
type program struct {
	*host
	diary   diary
	folders map[string]volume.ID
	texts   map[content.Ref]string
	cuts    map[string]*cut
	// stored has the content that the home has.
	stored map[content.Ref]bool
	// passed counts the commits that have left earlier work behind, and owing those that have left content.
	passed, owing int
}

// A cut is a file's latest save that is not built. Building is the one that is being built, as of a mark.
type cut struct {
	place          *Place
	text, building string
	mark           uint64
}

var slowLink = Terms{Keepers: true, PerSecond: 100, Lagging: true}

func newProgram(t *testing.T, seed uint64) *program {
	p := &program{
		host: newHost(t, seed), folders: map[string]volume.ID{".": volume.Root},
		texts: map[content.Ref]string{}, cuts: map[string]*cut{}, stored: map[content.Ref]bool{},
	}
	for _, at := range []string{"d", "d/e", "d/set", "f"} {
		op := p.author.Sign(volume.Op{Kind: volume.OpCreate, To: p.link(at), New: volume.Values{Kind: volume.Dir}})
		p.must(p.add(op, AtOnce))
		p.folders[at] = op.Node
	}
	p.deliver(math.MaxInt)
	return p
}

func (p *program) link(at string) volume.Link {
	return volume.Link{Dir: p.folders[path.Dir(at)], Name: path.Base(at)}
}

func (p *program) file(at string) *volume.Node {
	id, _ := p.shown.Child(p.link(at))
	return p.node(id)
}

func (p *program) sign(at string, op volume.Op) *volume.Op {
	if inSet(at) {
		op.In = &volume.SetMark{Anchor: p.folders["d/set"], Kind: volume.NamedFolder, Cache: 1}
	}
	return p.author.Sign(op)
}

func (p *program) do(at string, op volume.Op) { p.must(p.add(p.sign(at, op), AtOnce)) }

func (p *program) put(text string) content.Ref {
	ref := content.ChunkRef([]byte(text))
	p.cache.Put(ref, []byte(text))
	p.texts[ref] = text
	return ref
}

func (p *program) creation(at, text string) volume.Op {
	return volume.Op{Kind: volume.OpCreate, To: p.link(at), New: volume.Values{Kind: volume.File, Content: p.put(text)}}
}

func (p *program) update(at, text string) volume.Op {
	op := volume.Op{Kind: volume.OpUpdate, Set: volume.SetContent}.On(p.file(at))
	op.New.Content = p.put(text)
	return op
}

// act writes a file in place, or with an fsync, or by a rename, or deletes it.
func (p *program) act() {
	at := programsFiles[p.random.IntN(len(programsFiles))]
	text := fmt.Sprint(len(p.diary), strings.Repeat(" ", 200*(p.random.IntN(3)/2)))
	n, c := p.file(at), p.cuts[at]
	switch choice := p.random.IntN(8); {
	case n == nil:
		p.do(at, p.creation(at, text))
	case choice == 0:
		text = ""
		p.do(at, volume.Op{Kind: volume.OpRemove, From: p.link(at)}.On(n))
		if c != nil {
			p.box.Cancel(c.place)
			delete(p.cuts, at)
		}
	case c != nil:
		p.box.Postpone(c.place)
		c.text = text
	case choice < 3:
		var set volume.ID
		if inSet(at) {
			set = p.folders["d/set"]
		}
		p.cuts[at] = &cut{place: p.box.Reserve(n.ID, set, at, 0), text: text}
	case choice < 5:
		p.do(at, p.creation(at+"~", text))
		rename := volume.Op{Kind: volume.OpRename, From: p.link(at + "~"), To: p.link(at), Other: n.Sighting()}
		p.do(at, rename.On(p.file(at+"~")))
	default:
		p.do(at, p.update(at, text))
	}
	p.diary.write(at, text)
}

// build begins to build a file's cut, or finishes that.
func (p *program) build(at string) {
	c := p.cuts[at]
	if c == nil {
		return
	} else if c.building == "" {
		c.building, c.mark = c.text, p.box.Mark()
		return
	}
	place, op := c.place, p.sign(at, p.update(at, c.building))
	if c.building == c.text {
		delete(p.cuts, at)
	} else {
		place, c.place = p.box.Split(c.place, c.mark)
	}
	c.building = ""
	effect, err := p.box.Add(Addition{Op: op, Path: at, Place: place, Forecast: p.lay(p.shown, op)})
	p.must(err)
	p.cache.ReleaseAll(effect.Orphans)
}

func (p *program) send(next func(size, most int) ([]Block, bool), refuse bool) {
	p.box.Place(slowLink)
	blocks, _ := next(math.MaxInt, 1)
	if len(blocks) > 0 && refuse {
		p.box.Refuse(blocks[0], errors.New("no room"), false)
		return
	}
	for _, b := range blocks {
		p.stored[b.Ref] = true
	}
	p.box.Stored(blocks, len(blocks))
}

// deliver commits a batch, and judges what another host then sees.
func (p *program) deliver(most int) {
	p.box.Place(slowLink)
	b := p.ready(most)
	p.commit(b)
	p.follow()
	if left := p.box.Uncommitted(); len(b.Entries) > 0 && len(left) > 0 && left[0].number < b.Entries[0].number {
		p.passed++
	}
	p.owing += min(1, len(b.Kept))
	shown := p.atHome()
	p.must(errors.Join(p.diary.checkMarkers(shown), p.diary.checkSet(shown)))
}

func (p *program) atHome() map[string]string {
	shown := map[string]string{}
	for _, at := range programsFiles {
		id, _ := p.home.Child(p.link(at))
		n, _ := p.home.Node(id)
		if n == nil {
			continue
		}
		shown[at] = p.texts[n.Content]
		if !p.stored[n.Content] && (inSet(at) || !p.box.Owes(n.Content)) {
			p.t.Fatalf("%s is at the home without its content", at)
		}
	}
	return shown
}

// settle plays the steward and the home.
func (p *program) settle() {
	sent, doubted := p.box.DebtsToSettle()
	inUse := slices.Collect(maps.Values(p.atHome()))
	for _, d := range slices.Concat(sent, doubted) {
		if p.stored[d.File] || !slices.Contains(inUse, p.texts[d.File]) {
			p.must(p.box.Settled([]content.Ref{d.File}))
		} else {
			p.must(p.box.Unsettled([]content.Ref{d.File}))
		}
	}
}

func (p *program) step() {
	switch choice := p.random.IntN(40); {
	case choice < 12:
		p.act()
	case choice < 22:
		p.build(programsFiles[p.random.IntN(len(programsFiles))])
		p.build(programsFiles[p.random.IntN(len(programsFiles))])
	case choice < 26:
		p.send(p.box.NextBlocks, choice == 25)
	case choice < 29:
		p.send(p.box.NextExpress, false)
	case choice < 36:
		p.deliver(1 + p.random.IntN(3))
	case choice == 36:
		p.settle()
	case choice == 37:
		p.box.Probe()
	case choice == 38:
		p.disconnect()
	case len(p.cuts) == 0:
		p.reopen(p.disk.Restart())
	}
}

// finish fails unless all the work arrives once the program has stopped and the home has room.
func (p *program) finish() {
	p.box.Retry()
	for rounds := 0; ; rounds++ {
		if drained, _ := p.box.Drained(p.box.Mark()); drained {
			break
		} else if rounds == 200 {
			p.t.Fatalf("the work does not drain: %+v", p.box.Queue(10))
		}
		for _, at := range programsFiles {
			p.build(at)
		}
		p.send(p.box.NextBlocks, false)
		p.deliver(2)
		p.settle()
	}
	p.deliver(1)
	if shown := p.atHome(); !maps.Equal(shown, p.diary[len(p.diary)-1]) {
		p.t.Fatalf("the home ends with %.8q, not %.8q", shown, p.diary[len(p.diary)-1])
	}
	queue := p.box.Queue(1)
	if left := p.cache.Usage().Pinned + queue.Bytes + p.box.unsentBytes; left != 0 || queue.Entries+p.box.ties.Len() > 0 {
		p.t.Fatalf("%d bytes, %d entries and %d ties are left", left, queue.Entries, p.box.ties.Len())
	}
}

func TestOvertakingShowsNoMarkerWithoutItsDataAndNoBrokenSet(t *testing.T) {
	passed, owing := 0, 0
	for seed := range uint64(*orderSeeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			p := newProgram(t, seed)
			p.act()
			for range 150 {
				p.step()
			}
			p.finish()
			passed, owing = passed+p.passed, owing+p.owing
		})
	}
	if passed == 0 || owing == 0 {
		t.Errorf("%d commits passed earlier work, and %d left content to follow", passed, owing)
	}
}

func TestSetThatIsWrittenWithoutPauseStillArrives(t *testing.T) {
	p := newProgram(t, 1)
	for range 40 {
		for _, at := range []string{"d/set/a", "d/set/b", "d/set/c"} {
			text := fmt.Sprint(len(p.diary), strings.Repeat(" ", 200))
			if n := p.file(at); n != nil {
				p.do(at, p.creation(at+"~", text))
				rename := volume.Op{Kind: volume.OpRename, From: p.link(at + "~"), To: p.link(at), Other: n.Sighting()}
				p.do(at, rename.On(p.file(at+"~")))
			} else {
				p.do(at, p.creation(at, text))
			}
			p.diary.write(at, text)
		}
		// The link carries a third of what is written.
		p.send(p.box.NextBlocks, false)
		p.deliver(100)
	}
	if len(p.atHome()) < 3 || p.box.Len() > 30 {
		t.Errorf("the home has %.8q, and %d entries wait", p.atHome(), p.box.Len())
	}
}

// What a repair has given the kept side may be the only way to the commits of the sides that it drops.
func TestRepairWaitsForWhatTheKeptSideGains(t *testing.T) {
	p := newProgram(t, 1)
	for _, at := range []string{"d/set/refs", "d/e/refs", "f/refs"} {
		for _, below := range []string{at, at + "/heads"} {
			p.do(below, volume.Op{Kind: volume.OpCreate, To: p.link(below), New: volume.Values{Kind: volume.Dir}})
			p.folders[below] = p.file(below).ID
		}
	}
	p.deliver(math.MaxInt)

	p.do("d/set/a", p.creation("d/set/refs/a", "ref"))
	group, sweeps := volume.Op{Kind: volume.OpGroup}, []volume.Op{}
	for _, at := range []string{"d/set", "d/e", "f"} {
		settle := volume.Op{Kind: volume.OpUpdate, Set: volume.Settle}.On(p.file(at))
		if heads := at + "/refs/heads"; at != "d/set" {
			settle.In = &volume.SetMark{Anchor: p.folders[at], Kind: volume.NamedFolder, Cache: 1}
			sweeps = append(sweeps, volume.Op{Kind: volume.OpRemove, From: p.link(heads), In: settle.In}.On(p.file(heads)))
		}
		group.Parts = append(group.Parts, p.author.Sign(settle))
	}
	for _, op := range append([]volume.Op{group}, sweeps...) {
		p.do("", op)
	}
	p.box.Place(slowLink)
	blocks, _ := p.box.NextBlocks(1, 1)
	p.box.Refuse(blocks[0], errors.New("over the quota"), false)
	if passed := p.ready(math.MaxInt).Ops; len(passed) > 0 {
		t.Errorf("%d operations have passed the refused ref", len(passed))
	}
}

func TestFilesThatAreSyncedInTurnWithoutPauseStillArrive(t *testing.T) {
	p, files := newProgram(t, 1), []string{"d/e/a", "f/a"}
	sync := func(at string) {
		if p.cuts[at] == nil {
			p.cuts[at] = &cut{place: p.box.Reserve(p.file(at).ID, volume.ID{}, at, 0)}
		} else {
			p.box.Postpone(p.cuts[at].place)
		}
		p.cuts[at].text = fmt.Sprint(len(p.diary))
		p.diary.write(at, p.cuts[at].text)
	}
	for _, at := range files {
		p.do(at, p.creation(at, at))
		p.diary.write(at, at)
	}
	p.finish()
	// Whenever one file is built, the other has saves both before and after that version.
	for round := range 100 {
		built, other := files[round%2], files[1-round%2]
		sync(other)
		sync(built)
		sync(other)
		p.build(built)
		p.build(built)
		p.send(p.box.NextBlocks, false)
		p.deliver(100)
	}
	if shown := p.atHome(); shown["f/a"] == "f/a" || p.box.Len() > 30 {
		t.Errorf("the home has %q, and %d entries wait", shown, p.box.Len())
	}
}
