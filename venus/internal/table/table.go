// Package table assigns the first byte of every key in a cache's store.
package table

// The tables, with what follows the first byte of a key, and the value.
const (
	Format     = 'F' // → magic and version
	Identity   = 'I' // → the volume's identity
	Name       = 'N' // → the server's key, and the volume's name there
	Position   = 'P' // → the last log position applied
	Suspect    = 'D' // → nothing; committed records were lost to damage, or are in doubt
	Dropped    = 'd' // key → nothing; it was lost to damage, and no mount has heard of that
	Nodes      = 'n' // id → committed record
	Names      = 'e' // folder, name → id
	Listed     = 'l' // folder → nothing; all its names are here
	Conflicts  = 'x' // id → nothing
	Tombstones = 't' // id → nothing
	Older      = 'o' // id → content that the file had before
	Pending    = 'p' // number, path hint → operation
	Sealed     = 'S' // → the last number that may have been sent, and those before it that have not
	Ties       = 'z' // number → the last number of the pending operations that leave together from there
	Owed       = 'O' // number, path hint → an operation that has gone to the home before its content
	Origins    = 'g' // origin → nothing; this cache has used it
	Cache      = 'C' // → the id by which sets tell this cache's turns from others'
	Blocks     = 'b' // ref → block
	Hoard      = 'h' // path → how it is hoarded
	Settings   = 's' // name → value
	SetList    = 'Z' // → the text of the file that names sets, as it was last read
	Tail       = 'T' // seq, size → one of the log's last entries
	VA         = 'V' // name → what this host knows of its Virtual-A
	Carried    = 'c' // op → nothing; this pending operation is on the VA
	Following  = 'f' // op → the offset from which the VA has yet to get this carried operation's content
	Policy     = 'y' // → the volume's, as the home last gave it
	Keeper     = 'K' // → the id by which the home knows this cache's golden copies and its pin
	Right      = 'A' // → the user's, as the home last gave it
	Withheld   = 'W' // → nothing; some records may have come without their hashes
	Golden     = 'G' // ref → nothing; every block of this file must stay
	Under      = 'U' // ref → the blocks of this golden file, in case a recipe is damaged
	Spoilt     = 'q' // ref → nothing; this block of a golden file has been found damaged
	Private    = 'Q' // ref → nothing; the block is not known to be part of the volume
	Highest    = 'H' // origin → the highest counter among its operations in the log; with no origin, since when
	Unsure     = 'u' // op → nothing; the home may have ordered this pending operation long ago
	Rejected   = 'R' // op → what the home has refused, or has lost
	Ended      = 'E' // → nothing; the home has said that the key, the right or the volume is gone
	Delivered  = 'J' // number, size → some of the last operations that the home has taken from this cache
	Arrived    = 'a' // id → when another host's last change to the node came here
	Gap        = 'X' // has no records; under Dropped, it stands for keys that are unknown
	Inodes     = 'j' // the high bits of inode numbers → the origin and the era that have them
	Drafts     = 'w' // number, path hint → a file's writes that are not built yet: their base, and which are a whole version
	Ranges     = 'v' // draft, clock, range, what it holds → the bytes, if they were written as such

	// These are a replica's.
	Replica = 'r' // a key of package home
	Early   = 'i' // seq → an entry that came before those that it follows
	Packs   = 'm' // stream, number → manifest
	Lost    = 'L' // ref → nothing; its pack has yet to be checked
	Packed  = 'k' // ref → stream, number; the block is in that pack
)

// Key starts a key in a table, with room for the rest.
func Key(table byte) []byte { return append(make([]byte, 0, 48), table) }
