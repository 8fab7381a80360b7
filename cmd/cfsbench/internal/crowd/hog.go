package crowd

import (
	"context"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A Greed is what one user tries to take all of.
type Greed int

const (
	// ForProcessors asks for deltas, which cost the server much and the client little.
	ForProcessors Greed = iota
	// ForMemory asks for the best compression, and never reads the answers.
	ForMemory
)

// Hog has one user ask, on many connections and until stop is called, for far more than the server can do.
func (s Server) Hog(ctx context.Context, greed Greed) (stop func(), err error) {
	const connections, callsOnEach, wantsOfCall = 8, 60, 2000
	hogs, err := s.gather(ctx, connections, 1, connections)
	if err != nil {
		return nil, err
	}
	files, err := hogs.clients[0].write(ctx, volume.Root, []string{"large"}, content.ChunkSize)
	if err != nil {
		hogs.Close()
		return nil, err
	}
	whole := slices.Repeat([]blockstream.Want{{Ref: files[0].ref}}, wantsOfCall)
	deltas := slices.Repeat([]blockstream.Want{{Ref: files[0].ref, Bases: []content.Ref{files[0].ref}}}, wantsOfCall)
	ctx, cancel := context.WithCancel(ctx)
	var asking sync.WaitGroup
	// The calls that are refused leave the field to the rest.
	for _, hog := range slices.Repeat(hogs.clients, callsOnEach) {
		asking.Go(func() {
			if greed == ForMemory {
				_, _ = hog.calls.Fetch(ctx, &pb.FetchRequest{Volume: hog.volume, Wants: blockstream.EncodeWants(whole...), Effort: uint32(blockstream.Best)})
				return
			}
			for in, err := hog.receive(ctx, deltas...); err == nil && drain(in) == nil; {
				in, err = hog.receive(ctx, deltas...)
			}
		})
	}
	return func() {
		cancel()
		asking.Wait()
		hogs.Close()
	}, nil
}
