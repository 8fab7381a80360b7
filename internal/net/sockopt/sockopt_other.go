//go:build !linux

package sockopt

func limitUnsent(uintptr, int)      {}
func askFor(uintptr, string)        {}
func hasRoom(uintptr) bool          { return true }
func stateOf(uintptr) (State, bool) { return State{}, false }
