package hoard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/names"
)

// ErrTooLarge says that the rules ask for more than the cache holds.
var ErrTooLarge = errors.New("the hoard does not fit the cache; hoard less, or mount with a larger --cache-size")

// A walk is one pass over all the rules.
type walk struct {
	*Hoard
	ctx    context.Context
	fetch  bool
	report api.HoardReport
	// problem is the first reason that something is missing.
	problem error
	ranks   map[content.Ref]int
	room    int64
	rule    Rule
	batch   []names.Visit
	bytes   int64
	// behind is the batch before, whose blocks arrive while the next is asked for.
	behind []wanted
}

// wanted is the blocks that one file waits for.
type wanted struct {
	path    string
	content content.Ref
	blocks  []content.Piece
}

// Walk checks the hoard, and with fetch brings in what is missing. The error
// says why something still is.
func (h *Hoard) Walk(ctx context.Context, fetch bool) (api.HoardReport, error) {
	edits := h.edits.Load()
	rules, err := h.placedRules(ctx)
	if err != nil {
		return api.HoardReport{}, err
	}
	if h.Everything() {
		rules = append(rules, Rule{Path: ".", Priority: 1, Depth: math.MaxInt32})
	}
	usage := h.Cache.Usage()
	w := &walk{Hoard: h, ctx: ctx, fetch: fetch, ranks: map[content.Ref]int{}, room: usage.Limit*3/4 - usage.Pinned}
	for _, rule := range rules {
		// Rules for single files would otherwise cost a round trip each.
		if rule.Priority != w.rule.Priority || rule.NamesOnly != w.rule.NamesOnly {
			w.flush()
		}
		w.rule = rule
		n, err := h.Names.Resolve(ctx, w.rule.Path)
		if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) {
			w.report.Absent = append(w.report.Absent, w.rule.Path)
		} else if err != nil {
			w.miss(w.rule.Path, err)
		} else if err := h.Names.Walk(ctx, n, w.rule.Path, w.rule.Depth, fetch, w.visit); err != nil {
			return w.report, err
		}
	}
	// The second waits for what the first asked for.
	w.flush()
	w.flush()
	if err := context.Cause(ctx); err != nil {
		return w.report, err
	}
	h.Cache.Prefer(w.ranks, true)
	// The walk has brought in the nodes of new rules, which can now follow them.
	if _, err := h.Rules(); err != nil {
		return w.report, err
	}
	h.last.Store(&finding{w.report, len(rules), edits})
	return w.report, w.problem
}

func (w *walk) miss(path string, why error) {
	const examples = 20
	if w.report.Missing++; len(w.report.Examples) < examples {
		w.report.Examples = append(w.report.Examples, path)
	}
	if w.fetch {
		w.problem = cmp.Or(w.problem, why)
	}
}

func (w *walk) visit(v names.Visit) error {
	if v.Unlisted != nil {
		w.miss(v.Path, v.Unlisted)
	}
	if v.Kind == volume.File {
		w.report.Files++
		if w.batch, w.bytes = append(w.batch, v), w.bytes+v.Content.Size; len(w.batch) == 1024 || w.bytes > 32<<20 {
			w.flush()
		}
	}
	return nil
}

// flush asks for the batch's blocks, and waits for those of the batch before.
func (w *walk) flush() {
	nodes := make([]*volume.Node, len(w.batch))
	for i, v := range w.batch {
		nodes[i] = v.Node
	}
	if w.fetch && w.rule.NamesOnly {
		var err error
		if nodes, err = w.Names.AddSHA1s(w.ctx, nodes); err != nil {
			w.miss(w.rule.Path, err)
		}
	}
	files := w.Describe(w.ctx, nodes)
	for _, file := range files {
		// Asking for the top recipes together saves a round trip for each.
		if w.fetch && file.Content.IsRecipe() {
			w.Fetcher.Recipe(file)
		}
	}
	var asked []wanted
	for i, file := range files {
		if blocks, err := w.ask(file); err != nil {
			w.miss(w.batch[i].Path, w.explain(file.Content, err))
		} else if len(blocks) > 0 {
			asked = append(asked, wanted{w.batch[i].Path, file.Content, blocks})
		}
	}
	for _, file := range w.behind {
		if err := w.await(file.blocks); err != nil {
			w.miss(file.path, w.explain(file.content, err))
		}
	}
	w.batch, w.bytes, w.behind = nil, 0, asked
}

// ask ranks a file's blocks, and returns those that are now on their way.
func (w *walk) ask(file *fetch.File) (absent []content.Piece, err error) {
	if !w.rule.NamesOnly {
		w.report.Bytes += file.Content.Size
	}
	fresh := map[content.Ref]int{}
	defer func() { w.Cache.Prefer(fresh, false) }()
	rank := func(p content.Piece) error {
		if _, ranked := w.ranks[p.Ref]; !ranked {
			if w.room -= int64(p.BlockSize()); w.room < 0 {
				return ErrTooLarge
			}
			w.ranks[p.Ref], fresh[p.Ref] = w.rule.Priority, w.rule.Priority
		}
		return nil
	}
	err = content.Walk(content.Piece{Ref: file.Content}, func(recipe content.Piece) ([]byte, error) {
		if err := rank(recipe); err != nil {
			return nil, err
		}
		if block, err := w.Cache.Get(recipe); err == nil || !w.fetch {
			return block, err
		}
		return w.Fetcher.Get(w.ctx, file, recipe)
	}, func(chunk content.Piece) error {
		if chunk.IsHole() || w.rule.NamesOnly {
			return nil
		}
		if err := rank(chunk); err != nil || w.Cache.Has(chunk.Ref) {
			return err
		}
		if absent = append(absent, chunk); w.fetch {
			w.Fetcher.Ahead(file, chunk.Offset, chunk.End(), fetch.Idle)
		}
		return nil
	})
	return absent, err
}

// A stillAway is fetch.ErrLost for content that another host has.
type stillAway struct{ host string }

func (s stillAway) Error() string { return fmt.Sprintf("only the host %q has it so far", s.host) }
func (s stillAway) Unwrap() error { return fetch.ErrLost }

// explain tells content that the home has not got from content that it has lost. Only the first miss is reported.
func (w *walk) explain(file content.Ref, why error) error {
	if !errors.Is(why, fetch.ErrLost) || w.problem != nil {
		return why
	}
	_ = w.Link.DoKeepers(w.ctx, func(k *remote.Keepers) error {
		_, keepers, err := k.Locate(w.ctx, []content.Ref{file})
		if len(keepers) > 0 {
			why = stillAway{keepers[0].Name}
		}
		return err
	})
	return why
}

func (w *walk) await(blocks []content.Piece) error {
	for _, p := range blocks {
		if w.fetch {
			if err := w.Fetcher.Await(w.ctx, p.Ref); err != nil {
				return err
			}
		}
		if !w.Cache.Has(p.Ref) {
			return cmp.Or(w.Link.State().Problem, errors.New("it could not be fetched or stored"))
		}
	}
	return nil
}
