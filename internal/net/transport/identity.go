package transport

import (
	"context"
	"strconv"

	"google.golang.org/grpc/metadata"

	"github.com/caravanfs/caravanfs/internal/core/volume"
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

const rulesHeader = "cfs-rules"

// rulesCredentials names the version of the rules in every call.
type rulesCredentials struct{}

func (rulesCredentials) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{rulesHeader: strconv.Itoa(volume.Rules)}, nil
}

func (rulesCredentials) RequireTransportSecurity() bool { return false }

// CallersRules returns the version of the rules that the client of a call follows. The first release named none.
func CallersRules(ctx context.Context) int {
	for _, named := range metadata.ValueFromIncomingContext(ctx, rulesHeader) {
		if version, err := strconv.Atoi(named); err == nil {
			return version
		}
	}
	return 1
}
