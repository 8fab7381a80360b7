package venus

import "github.com/caravanfs/caravanfs/venus/internal/tree"

// The tree, and what its methods take and return.
type (
	Tree         = tree.Tree
	Handle       = tree.Handle
	Attr         = tree.Attr
	Spec         = tree.Spec
	Change       = tree.Change
	Listing      = tree.Listing
	Entry        = tree.Entry
	Invalidation = tree.Invalidation
	RenameMode   = tree.RenameMode
	XattrMode    = tree.XattrMode
)

// The top folder, and the modes of Rename and SetXattr.
const (
	RootHandle = tree.RootHandle

	Replace   = tree.Replace
	NoReplace = tree.NoReplace
	Exchange  = tree.Exchange

	XattrSet     = tree.XattrSet
	XattrCreate  = tree.XattrCreate
	XattrReplace = tree.XattrReplace
	XattrRemove  = tree.XattrRemove
)
