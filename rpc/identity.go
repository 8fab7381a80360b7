package rpc

import (
	"context"

	"google.golang.org/grpc/metadata"
)

const identityHeader = "cfs-volume-bin"

// ForVolume makes calls fail if their volume no longer has the identity that Hello gave,
// because it has been deleted and another made under its name.
func ForVolume(ctx context.Context, identity []byte) context.Context {
	return metadata.AppendToOutgoingContext(ctx, identityHeader, string(identity))
}

// MeansVolume tells a server whether a call is for the volume with an identity, as far as it says.
func MeansVolume(ctx context.Context, identity []byte) bool {
	meant := metadata.ValueFromIncomingContext(ctx, identityHeader)
	return len(meant) == 0 || meant[0] == string(identity)
}
