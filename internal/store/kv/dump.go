package kv

// A Dumper can list all that it holds as of one moment, which is what a backup needs.
type Dumper interface {
	// Dump visits every key in order, as the change that would write it. A
	// blob comes without its value. The slices are valid only during the call,
	// and visit must be quick and must not use the store.
	Dump(visit func(Change) error) error
}
