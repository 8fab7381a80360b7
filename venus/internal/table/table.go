// Package table assigns the first byte of every key in a cache's store.
package table

// The tables, with what follows the first byte of a key, and the value.
const (
	Format     = 'F' // → magic and version
	Identity   = 'I' // → the volume's identity
	Position   = 'P' // → the last log position applied
	Suspect    = 'D' // → nothing; committed records were lost to damage
	Nodes      = 'n' // id → committed record
	Names      = 'e' // folder, name → id
	Listed     = 'l' // folder → nothing; all its names are here
	Conflicts  = 'x' // id → nothing
	Tombstones = 't' // id → nothing
	Older      = 'o' // id → content that the file had before
	Pending    = 'p' // number, path hint → operation
	Sealed     = 'S' // → the last number that may have been sent
	Origins    = 'g' // origin → nothing; this cache has used it
	Blocks     = 'b' // ref → block
	Hoard      = 'h' // path → how it is hoarded
	Settings   = 's' // name → value
)

// Key starts a key in a table, with room for the rest.
func Key(table byte) []byte { return append(make([]byte, 0, 48), table) }
