package relay

import (
	"context"
	"iter"
	"slices"

	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// A source offers the content on a VA while that is connected.
type source struct{ dock *dock.Dock }

// OpenSource returns the dock's VA as a lookaside source.
func OpenSource(d *dock.Dock) (lookaside.Source, error) {
	s := source{d}
	if err := s.Check(context.Background()); err != nil {
		return nil, err
	}
	return s, nil
}

func (s source) Info() lookaside.Info { return lookaside.Info{Path: sources.VA, Kind: "VA"} }
func (s source) Close() error         { return nil }

func (s source) MayHave(lookaside.Want) bool {
	v, err := s.dock.Visit()
	return err == nil && len(v.Root().Here) > 0
}

func (s source) Check(context.Context) error {
	if _, err := s.dock.Visit(); err != nil {
		return lookaside.ErrAbsent
	}
	return nil
}

func (s source) Copies(_ context.Context, w lookaside.Want) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		// The dock deals with a VA that fails.
		if v, err := s.dock.Visit(); err == nil {
			if block, _ := v.Block(w.Block.Ref); block != nil {
				yield(slices.Clone(block), nil)
			}
		}
	}
}
