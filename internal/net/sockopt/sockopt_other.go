//go:build !linux

package sockopt

func limitUnsent(uintptr, int)      {}
func askForBBR(uintptr)             {}
func hasRoom(uintptr) bool          { return true }
func stateOf(uintptr) (State, bool) { return State{}, false }
