package api

import (
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A Block is a chunk or recipe of a file as it was last saved.
type Block struct {
	Path string
	content.Piece
	Cached bool
}

// An Extent is a range of a file. Its Path is from the top of the volume.
type Extent struct {
	Path           string
	Offset, Length int64
}

// A Claim changes the target of a symbolic link from Old to New, or does
// nothing. The empty target stands for a free name. It never makes a conflict.
type Claim struct{ Path, Old, New string }

// Claimed is how a Claim ended.
type Claimed struct {
	// Target is the link's now: New if the claim succeeded.
	Target string
	// Advisory says that the home has yet to decide, and may refuse the claim.
	Advisory bool
}

// A Delivery brings in a version of a file that was edited outside any mount.
type Delivery struct {
	// Draft is the path of a file that holds the version, and Name is the name
	// in the same folder that it is meant for.
	Draft, Name string
	// Inode and Ctime describe the file that the edit was based on, if the
	// caller has found that under Name. Only that file is replaced.
	Inode uint64
	Ctime time.Time
	// Existed says that the edit was based on a file, so that a free Name means
	// that someone has deleted it.
	Existed bool
}
