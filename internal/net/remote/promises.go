package remote

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// Promises returns what the home has on record of the caller, unless that has the given sum.
func (k *Keepers) Promises(
	ctx context.Context, caller volume.Keeper, sum uint64,
) (recorded volume.Promises, same bool, err error) {
	recorded = volume.Promises{}
	request := &pb.ListPromisesRequest{Volume: k.server.Volume, Keeper: encodeKeeper(caller), Sum: sum}
	err = receive(ctx, k.session, k.calls.ListPromises, request, func(message *pb.Promises) error {
		same = message.Same
		files, err := blockstream.DecodeRefs(message.Files)
		for _, file := range files {
			recorded[file] = volume.Condition(message.Condition)
		}
		return err
	})
	return recorded, same, err
}

// Inquire has the other hosts read their copies of up to blockstream.MaxWants files, and says which files have such a host.
func (k *Keepers) Inquire(ctx context.Context, caller volume.Keeper, files []content.Ref) (asked []bool, err error) {
	reply, err := ask(ctx, k.session, k.calls.Inquire, k.duty(caller, files))
	return oneEach(reply.GetAsked(), files, err)
}

// Uses returns the versions whose content no one but a host has, or else those that the host lacks.
func (k *Keepers) Uses(ctx context.Context, host uint64, lacking bool) (uses []volume.Use, err error) {
	request := &pb.ListUsesRequest{Volume: k.server.Volume, Host: host, Lacking: lacking}
	err = receive(ctx, k.session, k.calls.ListUses, request, func(message *pb.Use) error {
		files, err := blockstream.DecodeRefs(message.File)
		if err != nil || len(files) != 1 {
			return wire.ErrMalformed
		}
		uses = append(uses, volume.Use{Content: files[0], Path: string(message.Path), Version: message.Seq})
		return nil
	})
	return uses, err
}

// SignOfLife returns something that changes whenever any host calls Supplying.
func (k *Keepers) SignOfLife(ctx context.Context) (sign string, err error) {
	reply, err := ask(ctx, k.session, k.calls.ListKeepers, &pb.ListKeepersRequest{Volume: k.server.Volume})
	return string(reply.GetSupplying()), err
}
