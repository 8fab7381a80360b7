package volume

import (
	"bytes"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// withheld stands for any digest. Zeros would make the file a hole, which reads as zeros.
var withheld = content.Digest(bytes.Repeat([]byte{0xff}, content.DigestSize))

// WithoutHashes returns n for one who may only list it. Extended attributes go too: they often hold checksums.
func (n *Node) WithoutHashes() *Node {
	shown := *n
	shown.Ancestor = nil
	if shown.SHA1, shown.Xattrs = (content.SHA1{}), nil; n.Content.Size > 0 {
		shown.Content.Digest = withheld
	}
	shown.Conflicts = slices.Clone(n.Conflicts)
	for i := range shown.Conflicts {
		shown.Conflicts[i].Attribute = Xattr{}
	}
	return &shown
}

// Withheld reports whether some content came from WithoutHashes, and so cannot be had.
func Withheld(ref content.Ref) bool { return ref.Digest == withheld }
